//! How another thread wakes whoever waits on a descriptor.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::task::{Wake, Waker};

use nix::sys::eventfd::{EfdFlags, EventFd};

struct Counter(EventFd);

impl Wake for Counter {
    fn wake(self: Arc<Self>) {
        // This fails only if the counter is full, and then the descriptor is readable anyway.
        _ = self.0.write(1);
    }
}

/// A descriptor that is readable from the use of its waker until it is cleared.
pub struct Wakeup(Arc<Counter>);

impl Wakeup {
    pub fn new() -> io::Result<Self> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        Ok(Self(Arc::new(Counter(EventFd::from_flags(flags)?))))
    }

    pub fn waker(&self) -> Waker {
        self.0.clone().into()
    }

    /// Call this before looking for news, so that any that comes later wakes the waiter again.
    pub fn clear(&self) {
        // It fails only if it is clear already.
        _ = self.0.0.read();
    }
}

impl AsFd for Wakeup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.0.as_fd()
    }
}
