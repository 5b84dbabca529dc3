//! Reading and writing a frame in place.
//!
//! A frame's fields need not be aligned: the IP header begins 14 bytes in. Rust would read such a
//! field byte by byte, although the verifier allows a whole load wherever the CPU can do one. So
//! the loads and stores are written as instructions.

use core::arch::asm;

use aya_ebpf::programs::XdpContext;

/// For [`Frame::at`]. XDP takes no packet this long.
pub const LONGEST_OFFSET: u32 = 0xfff;

/// The first `LEN` bytes of the frame. The offset of each access is checked when it is compiled.
#[derive(Clone, Copy)]
pub struct Frame<const LEN: usize> {
    start: usize,
}

macro_rules! accessors {
    ($($integer:ident: $load:ident $($store:ident)?;)*) => {$(
        /// In the byte order of the wire.
        #[inline(always)]
        pub fn $load<const AT: usize>(self) -> $integer {
            const { assert!(AT + size_of::<$integer>() <= LEN) };
            let value: u64;
            // SAFETY: the bytes lie within the frame, and the load fills the rest with zeros.
            unsafe {
                asm!(
                    concat!("{} = *(", stringify!($integer), " *)({} + {})"),
                    lateout(reg) value,
                    in(reg) self.start,
                    const AT,
                    options(pure, readonly, nostack),
                );
                core::hint::assert_unchecked(value as $integer as u64 == value);
            }
            value as $integer
        }

        $(
            /// Stores the low bits of `value`.
            #[inline(always)]
            pub fn $store<const AT: usize>(self, value: u64) {
                const { assert!(AT + size_of::<$integer>() <= LEN) };
                // SAFETY: the bytes lie within the frame, to which there is no reference.
                unsafe {
                    asm!(
                        concat!("*(", stringify!($integer), " *)({} + {}) = {}"),
                        in(reg) self.start,
                        const AT,
                        in(reg) value,
                        options(nostack),
                    );
                }
            }
        )?
    )*};
}

impl<const LEN: usize> Frame<LEN> {
    /// None if the frame is shorter.
    #[inline(always)]
    pub fn of(ctx: &XdpContext) -> Option<Self> {
        Self::behind(ctx, 0)
    }

    /// Like [`Self::of`], but without the frame's first `skip` bytes.
    #[inline(always)]
    pub fn behind(ctx: &XdpContext, skip: usize) -> Option<Self> {
        Self::between(ctx.data() + skip, ctx.data_end())
    }

    /// For a part at an offset that is not constant, and at most [`LONGEST_OFFSET`]. `start` and `end`
    /// must come from the context.
    #[inline(always)]
    pub fn at(start: usize, offset: u32, end: usize) -> Option<Self> {
        let mut skip = u64::from(offset);
        // SAFETY: the instruction changes only its register. The verifier wants this bound, which the
        // compiler would drop as known.
        unsafe {
            asm!("{} &= {}", inout(reg) skip, const LONGEST_OFFSET, options(pure, nomem, nostack))
        };
        Self::between(start + skip as usize, end)
    }

    #[inline(always)]
    fn between(start: usize, end: usize) -> Option<Self> {
        (start + LEN <= end).then_some(Self { start })
    }

    /// Its parts of `PART` bytes, in a loop that the compiler cannot unroll. Unrolled, it would be no
    /// quicker, and take more of the stack.
    #[inline(always)]
    pub fn parts<const PART: usize>(self) -> impl Iterator<Item = Frame<PART>> {
        const { assert!(LEN.is_multiple_of(PART)) };
        let mut offset = 0;
        core::iter::from_fn(move || {
            let part = (offset != LEN).then_some(Frame { start: self.start + offset })?;
            // SAFETY: the instruction changes only its register.
            unsafe {
                asm!("{} += {}", inout(reg) offset, const PART, options(pure, nomem, nostack))
            };
            Some(part)
        })
    }

    #[inline(always)]
    pub fn store_u8<const AT: usize>(self, value: u8) {
        const { assert!(AT < LEN) };
        // SAFETY: the byte lies within the frame, to which there is no reference.
        unsafe { *((self.start + AT) as *mut u8) = value };
    }

    accessors! {
        u16: load_u16 store_u16;
        u32: load_u32 store_u32;
        u64: load_u64 store_u64;
    }
}
