//! Numbered datagrams from and to ordinary UDP sockets.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, InterfaceIndexOrAddress, SockAddr, Socket, Type};

use crate::{Namespace, eventually, scaled, until};

pub const PORT: u16 = 5001;
const STREAM_PERIOD: Duration = Duration::from_millis(1);
/// A stream ends by itself after this many.
const LONGEST_STREAM: u64 = 1_500_000;

pub struct Sender {
    pub socket: Socket,
    pub group: IpAddr,
    /// The UDP payload of each datagram.
    pub size: usize,
}

impl Sender {
    pub fn new(namespace: &Namespace, interface: &str, source: IpAddr, group: IpAddr) -> Self {
        let from = SocketAddr::new(source, 0);
        let socket = namespace
            .enter(|| Socket::new(Domain::for_address(from), Type::DGRAM, None))
            .expect("a socket");
        socket.bind_device(Some(interface.as_bytes())).expect("choosing an interface");
        until("the source address", || socket.bind(&from.into()));
        Self { socket, group, size: 100 }.with_ttl(8)
    }

    #[must_use]
    pub fn with_ttl(self, ttl: u32) -> Self {
        let set = if self.group.is_ipv4() {
            Socket::set_multicast_ttl_v4
        } else {
            Socket::set_multicast_hops_v6
        };
        set(&self.socket, ttl).expect("setting the TTL");
        self
    }

    #[must_use]
    pub fn with_size(self, size: usize) -> Self {
        Self { size, ..self }
    }

    pub fn set_option(&self, level: i32, name: i32, value: &[u8]) {
        set_option(&self.socket, level, name, value);
    }

    /// The keys of a rule that follows the numbers in [`Self::payload`].
    pub const MONITOR: &str = "monitor = 'sequence'; sequence = { offset = 0, width = 8 }";

    /// The number, and then bytes that depend on it.
    pub fn payload(number: u64, size: usize) -> Vec<u8> {
        number
            .to_be_bytes()
            .into_iter()
            .chain((number as usize..).map(|byte| byte as u8))
            .take(size)
            .collect()
    }

    pub fn send_bytes(&self, bytes: &[u8]) {
        self.socket.send_to(bytes, &SocketAddr::new(self.group, PORT).into()).expect("sending");
    }

    pub fn send(&self, numbers: Range<u64>) {
        numbers.for_each(|number| self.send_bytes(&Self::payload(number, self.size)));
    }

    /// Sends about a thousand a second, from number 0 on.
    pub fn stream(self) -> Stream {
        let size = self.size;
        self.stream_of(move |number| Self::payload(number, size))
    }

    /// The same with other payloads.
    pub fn stream_of(self, payload: impl Fn(u64) -> Vec<u8> + Send + 'static) -> Stream {
        let (sent, stopping) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let (count, stop, period) = (sent.clone(), stopping.clone(), scaled(STREAM_PERIOD));
        let thread = std::thread::spawn(move || {
            for number in (0..LONGEST_STREAM).take_while(|_| !stop.load(Ordering::Relaxed)) {
                self.send_bytes(&payload(number));
                count.store(number + 1, Ordering::Relaxed);
                std::thread::sleep(period);
            }
        });
        Stream { sent, stopping, thread: Some(thread) }
    }
}

pub struct Stream {
    sent: Arc<AtomicU64>,
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Stream {
    pub fn sent(&self) -> u64 {
        self.sent.load(Ordering::Relaxed)
    }

    /// Waits until so many more have gone out.
    pub fn let_pass(&self, count: u64) {
        let goal = self.sent() + count;
        eventually(|| self.sent() >= goal, true);
    }

    /// Gives the numbers that were sent.
    pub fn stop(mut self) -> Range<u64> {
        self.stopping.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join).transpose().expect("the sender");
        0..self.sent()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
    }
}

pub struct Receiver {
    pub socket: UdpSocket,
    index: u32,
    group: IpAddr,
    numbers: Vec<u64>,
}

pub(crate) fn set_option(socket: &impl AsRawFd, level: i32, name: i32, value: &[u8]) {
    // SAFETY: the kernel reads no more than the slice's length.
    let status = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, value.as_ptr().cast(), value.len() as u32)
    };
    nix::errno::Errno::result(status).expect("setting a socket option");
}

impl Receiver {
    fn bind(namespace: &Namespace, interface: &str, group: IpAddr) -> (Socket, u32) {
        let at = SocketAddr::new(group, PORT);
        let socket = namespace
            .enter(|| Socket::new(Domain::for_address(at), Type::DGRAM.nonblocking(), None))
            .expect("a socket");
        socket
            .set_reuse_address(true)
            .and_then(|()| socket.bind_device(Some(interface.as_bytes())))
            .expect("socket options");
        setsockopt(&socket, sockopt::RcvBufForce, &(512 << 20)).expect("a large buffer");
        socket.bind(&at.into()).expect("binding to the group");
        (socket, namespace.index(interface))
    }

    pub fn join(namespace: &Namespace, interface: &str, group: IpAddr) -> Self {
        let (socket, index) = Self::bind(namespace, interface, group);
        match group {
            IpAddr::V4(group) => {
                socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(index))
            }
            IpAddr::V6(group) => socket.join_multicast_v6(&group, index),
        }
        .expect("joining");
        Self { socket: socket.into(), index, group, numbers: Vec::new() }
    }

    pub fn include(namespace: &Namespace, interface: &str, group: IpAddr, source: IpAddr) -> Self {
        let (socket, index) = Self::bind(namespace, interface, group);
        let receiver = Self { socket: socket.into(), index, group, numbers: Vec::new() };
        receiver.filter(libc::MCAST_JOIN_SOURCE_GROUP, source);
        receiver
    }

    pub fn exclude(&self, source: IpAddr) {
        self.filter(libc::MCAST_BLOCK_SOURCE, source);
    }

    /// Passes a `struct group_source_req`.
    fn filter(&self, option: i32, source: IpAddr) {
        let mut request = self.index.to_ne_bytes().to_vec();
        request.resize(align_of::<libc::sockaddr_storage>(), 0);
        for address in
            [self.group, source].map(|address| SockAddr::from(SocketAddr::new(address, 0)))
        {
            // SAFETY: a `SockAddr` holds a whole `sockaddr_storage`, which was zeroed when it was made.
            request.extend(unsafe {
                std::slice::from_raw_parts(
                    address.as_ptr().cast::<u8>(),
                    size_of::<libc::sockaddr_storage>(),
                )
            });
        }
        set_option(
            &self.socket,
            if self.group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 },
            option,
            &request,
        );
    }

    /// The numbers that have come since the last `take` or `expect`. A damaged datagram panics.
    pub fn arrived(&mut self) -> &[u64] {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(size) = self.socket.recv(&mut buffer) {
            let number = u64::from_be_bytes(*buffer.first_chunk().expect("eight bytes"));
            assert!(
                buffer[..size] == Sender::payload(number, size),
                "datagram {number} is damaged"
            );
            self.numbers.push(number);
        }
        &self.numbers
    }

    pub fn take(&mut self) -> Vec<u64> {
        self.arrived();
        std::mem::take(&mut self.numbers)
    }

    #[track_caller]
    fn take_when(&mut self, expected: &[u64]) -> Vec<u64> {
        until("every datagram", || {
            let arrived: std::collections::HashSet<_> = self.arrived().iter().collect();
            let missing: Vec<_> =
                expected.iter().filter(|number| !arrived.contains(number)).collect();
            if missing.is_empty() {
                Ok(())
            } else {
                Err(format!(
                    "{} missing, from {:?}",
                    missing.len(),
                    &missing[..missing.len().min(8)]
                ))
            }
        });
        self.take()
    }

    /// Waits for just these, each once, in this order.
    #[track_caller]
    pub fn expect_in_order(&mut self, numbers: impl IntoIterator<Item = u64>) {
        let expected: Vec<_> = numbers.into_iter().collect();
        assert_eq!(self.take_when(&expected), expected);
    }

    /// Waits for just these, each once.
    #[track_caller]
    pub fn expect(&mut self, numbers: impl IntoIterator<Item = u64>) {
        let expected: Vec<_> = numbers.into_iter().collect();
        let mut arrived = self.take_when(&expected);
        arrived.sort_unstable();
        let surplus = arrived
            .iter()
            .zip(expected.iter().map(Some).chain([None]))
            .find(|(got, wanted)| Some(*got) != *wanted);
        assert!(
            surplus.is_none(),
            "{} datagrams too many, first {surplus:?}",
            arrived.len() - expected.len()
        );
    }

    /// Waits until a stream's newest datagrams arrive, each once, and forgets all up to there.
    #[track_caller]
    pub fn expect_flowing(&mut self, stream: &Stream) {
        until("the stream", || {
            let first = stream.sent();
            stream.let_pass(30);
            let fresh: Vec<_> = self
                .take()
                .into_iter()
                .filter(|number| (first..first + 20).contains(number))
                .collect();
            if fresh == Vec::from_iter(first..first + 20) { Ok(()) } else { Err(fresh) }
        });
    }
}
