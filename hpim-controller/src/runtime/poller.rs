//! The only place where the loop waits.
//!
//! The loop has an epoll set and no async runtime, because it must learn of all readable sockets at
//! once, before it runs its timers. Other threads wake it through a [`Waker`].

use std::io;
use std::os::fd::AsFd;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use hpim_linux::Wakeup;
use hpim_proto::{Family, InterfaceId, Protocol};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use tokio::sync::mpsc;

/// Descriptors served in one turn. The kernel takes turns among any more that are readable.
const READABLE_PER_TURN: usize = 64;

/// Says what a readable descriptor belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    /// Another thread has left something for the loop.
    Wakeup,
    /// The forwarding plane has reports, or has finished a request.
    DataPlane,
    Socket(InterfaceId, Family, Protocol),
}

impl Token {
    const SOCKET: u64 = 0b100;
    const IPV6: u64 = 0b010;
    const HPIM: u64 = 0b001;

    fn pack(self) -> u64 {
        match self {
            Self::Wakeup => 0,
            Self::DataPlane => 1,
            Self::Socket(id, family, protocol) => {
                let family = if family == Family::V6 { Self::IPV6 } else { 0 };
                let protocol = if protocol == Protocol::Hpim { Self::HPIM } else { 0 };
                u64::from(id.0) << 32 | Self::SOCKET | family | protocol
            }
        }
    }

    fn unpack(bits: u64) -> Self {
        match bits {
            0 => Self::Wakeup,
            1 => Self::DataPlane,
            _ => Self::Socket(
                InterfaceId((bits >> 32) as u32),
                if bits & Self::IPV6 != 0 { Family::V6 } else { Family::V4 },
                if bits & Self::HPIM != 0 { Protocol::Hpim } else { Protocol::Membership },
            ),
        }
    }
}

pub struct Poller {
    epoll: Epoll,
    wakeup: Wakeup,
    waker: Waker,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        let wakeup = Wakeup::new()?;
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let poller = Self { epoll, waker: wakeup.waker(), wakeup };
        poller.watch(&poller.wakeup, Token::Wakeup)?;
        Ok(poller)
    }

    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    pub fn watch(&self, fd: impl AsFd, token: Token) -> io::Result<()> {
        Ok(self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, token.pack()))?)
    }

    /// For a descriptor that stays open for a while. Closing one has the same effect.
    pub fn unwatch(&self, fd: impl AsFd) {
        _ = self.epoll.delete(fd);
    }

    /// Takes one message from a channel, and sees to it that the loop wakes for the next.
    pub fn receive<T>(&self, channel: &mut mpsc::Receiver<T>) -> Option<T> {
        let Poll::Ready(Some(message)) = channel.poll_recv(&mut Context::from_waker(&self.waker))
        else {
            return None;
        };
        // A channel wakes only those who found it empty, so the next turn must look again.
        self.waker.wake_by_ref();
        Some(message)
    }

    /// Waits until a descriptor is readable, another thread wakes the loop, or the deadline comes.
    pub fn wait(&self, deadline: Instant) {
        let left = deadline.saturating_duration_since(Instant::now());
        if !left.is_zero() {
            let timeout = EpollTimeout::try_from(left.as_nanos().div_ceil(1_000_000));
            // A signal may end the wait early, which costs only an idle turn.
            _ = self.epoll.wait(&mut [EpollEvent::empty()], timeout.unwrap_or(EpollTimeout::MAX));
        }
    }

    /// Like [`Self::wait`], but sockets and ring buffers do not end it.
    pub fn wait_for_other_threads(&self, deadline: Instant) {
        let left = deadline.saturating_duration_since(Instant::now());
        let mut wakeup = [PollFd::new(self.wakeup.as_fd(), PollFlags::POLLIN)];
        _ = ppoll(&mut wakeup, Some(left.into()), None);
    }

    /// What is readable now. This uses up any wake-up, so look at all workers and channels next.
    pub fn readable(&self) -> Vec<Token> {
        let mut events = [EpollEvent::empty(); READABLE_PER_TURN];
        let count = self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        let mut tokens = Vec::from_iter(events.iter().take(count).map(|e| Token::unpack(e.data())));
        if tokens.contains(&Token::Wakeup) {
            self.clear_wakeup();
            tokens.retain(|&token| token != Token::Wakeup);
        }
        tokens
    }

    pub fn clear_wakeup(&self) {
        self.wakeup.clear();
    }
}
