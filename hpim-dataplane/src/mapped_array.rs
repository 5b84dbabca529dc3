//! Array maps that are mapped into this process. A write costs no system call, and a program never
//! sees half of an aligned word.

use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use aya::maps::MapData;
use bytemuck::Pod;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

const WORD: usize = size_of::<u64>();

pub struct MappedArray<T> {
    start: NonNull<AtomicU64>,
    len: u32,
    element: PhantomData<T>,
}

// SAFETY: the mapping belongs to the whole process, and is reached only through atomics.
unsafe impl<T: Send> Send for MappedArray<T> {}

impl<T: Pod> MappedArray<T> {
    pub fn new(map: &MapData) -> Result<Self> {
        const { assert!(size_of::<T>().is_multiple_of(WORD)) };
        let info = map.info()?;
        ensure!(
            info.value_size() as usize == size_of::<T>(),
            "an array map has values of the wrong size"
        );
        let len = info.max_entries();
        let size =
            NonZeroUsize::new(len as usize * size_of::<T>()).context("an array map is empty")?;
        // SAFETY: this makes a new mapping, and so disturbs no memory in use.
        let start = unsafe {
            mmap(
                None,
                size,
                ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
                MapFlags::MAP_SHARED,
                map.fd(),
                0,
            )
        }?;
        Ok(Self { start: start.cast(), len, element: PhantomData })
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    /// The words of one element. There are none for an index past the end.
    pub fn words(&self, index: u32) -> &[AtomicU64] {
        let count = size_of::<T>() / WORD;
        // SAFETY: the mapping is page-aligned, lasts as long as `self`, and holds `len` elements.
        // Other writers are allowed for, since the words are atomic.
        let all =
            unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len as usize * count) };
        all.get(index as usize * count..(index as usize + 1) * count).unwrap_or_default()
    }

    pub fn get(&self, index: u32) -> T {
        self.get_field(index, 0)
    }

    /// The part of an element that begins so many bytes in, at a whole word.
    pub fn get_field<F: Pod>(&self, index: u32, offset: usize) -> F {
        let (mut value, words) = (F::zeroed(), self.words(index).iter().skip(offset / WORD));
        for (bytes, word) in bytemuck::bytes_of_mut(&mut value).chunks_exact_mut(WORD).zip(words) {
            bytes.copy_from_slice(&word.load(Ordering::Acquire).to_ne_bytes());
        }
        value
    }

    pub fn set(&self, index: u32, value: T) {
        self.set_field(index, 0, value);
    }

    /// Writes what [`Self::get_field`] reads, from its first word to its last.
    pub fn set_field<F: Pod>(&self, index: u32, offset: usize, value: F) {
        let words = self.words(index).iter().skip(offset / WORD);
        for (bytes, word) in bytemuck::bytes_of(&value).as_chunks().0.iter().zip(words) {
            word.store(u64::from_ne_bytes(*bytes), Ordering::Release);
        }
    }
}

impl<T> Drop for MappedArray<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and nothing borrows from it any more.
        _ = unsafe { munmap(self.start.cast(), self.len as usize * size_of::<T>()) };
    }
}
