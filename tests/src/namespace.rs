//! One network namespace, and the processes in it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};

use crate::until;

const ETHTOOL_STXCSUM: u32 = 0x17;
const ETHTOOL_SGRO: u32 = 0x2c;

#[derive(Clone)]
pub struct Namespace(Arc<File>);

impl Namespace {
    pub fn create() -> Self {
        let made = std::thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("making a namespace needs root");
            File::open("/proc/thread-self/ns/net").expect("opening the namespace")
        });
        let namespace = Self(Arc::new(made.join().expect("making a namespace")));
        for scope in ["all", "default"] {
            namespace.sysctl(&format!("ipv6/conf/{scope}/accept_dad"), "0");
            namespace.sysctl(&format!("ipv6/conf/{scope}/router_solicitations"), "0");
            namespace.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0");
        }
        namespace
    }

    /// The one in which the emulated machine's NICs appear.
    pub(crate) fn first() -> Self {
        Self(Arc::new(File::open("/proc/1/ns/net").expect("opening the first namespace")))
    }

    /// Names the namespace to `ip`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` inside. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("entering a namespace");
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// A command that runs inside, and dies with the thread that starts it.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (mut command, namespace) = (Command::new(program), self.0.clone());
        let enter = move || {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            Ok(setns(&namespace, CloneFlags::CLONE_NEWNET)?)
        };
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(enter) };
        command.stdin(Stdio::null());
        command
    }

    /// Runs a program with `input`, and gives its output.
    #[track_caller]
    pub fn run(&self, program: &str, arguments: &[&str], input: &str) -> String {
        let mut command = self.command(program);
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            command.spawn().unwrap_or_else(|error| panic!("starting {program}: {error}"));
        let mut stdin = child.stdin.take().expect("a pipe");
        // A program that stops reading says why.
        _ = stdin.write_all(input.as_bytes());
        drop(stdin);
        let output = child.wait_with_output().expect("waiting for a program");
        let (errors, start) =
            (String::from_utf8_lossy(&output.stderr), input.get(..500).unwrap_or(input));
        assert!(output.status.success(), "{program} {arguments:?} {start}: {errors}");
        String::from_utf8_lossy(&output.stdout).into()
    }

    /// Runs `ip` commands, separated by `;` or line ends.
    #[track_caller]
    pub fn ip(&self, commands: &str) -> String {
        self.run("ip", &["-batch", "-"], &(commands.replace(';', "\n") + "\n"))
    }

    #[track_caller]
    pub fn nft(&self, rules: &str) {
        self.run("nft", &["-f", "-"], &format!("{rules}\n"));
    }

    /// Has a device lose every tenth UDP packet that it sends, other than from XDP.
    #[track_caller]
    pub fn lose_every_tenth(&self, interface: &str) {
        let hook = format!("type filter hook egress device \"{interface}\" priority 0");
        self.nft(&format!("table netdev lossy {{ chain out {{ {hook}; meta l4proto udp numgen inc mod 10 0 drop; }}; }}"));
    }

    /// `name` is a path below `/proc/sys/net`.
    pub fn sysctl(&self, name: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value))
            .unwrap_or_else(|error| panic!("{name}: {error}"));
    }

    /// Writes a file in a device's folder of sysfs, which has to be mounted from within the namespace.
    pub fn set_attribute(&self, interface: &str, name: &str, value: &str) {
        let sysfs = crate::sandbox::new_folder();
        let mount = || {
            let flags = nix::mount::MsFlags::empty();
            nix::mount::mount(Some("sysfs"), &sysfs, Some("sysfs"), flags, None::<&str>)
        };
        self.enter(mount).expect("mounting sysfs");
        let written = fs::write(sysfs.join("class/net").join(interface).join(name), value);
        nix::mount::umount2(&sysfs, nix::mount::MntFlags::MNT_DETACH).expect("unmounting sysfs");
        written.unwrap_or_else(|error| panic!("{name} of {interface}: {error}"));
    }

    /// The packets that a device has received.
    pub fn received(&self, interface: &str) -> u64 {
        let table = self
            .enter(|| fs::read_to_string("/proc/thread-self/net/dev"))
            .expect("reading /proc/net");
        let row =
            table.lines().find_map(|line| line.trim().strip_prefix(interface)?.strip_prefix(':'));
        row.and_then(|row| row.split_whitespace().nth(1)?.parse().ok())
            .expect("a device's counters")
    }

    pub fn index(&self, interface: &str) -> u32 {
        self.enter(|| nix::net::if_::if_nametoindex(interface))
            .unwrap_or_else(|error| panic!("{interface}: {error}"))
    }

    pub fn mac(&self, interface: &str) -> [u8; 6] {
        let mut addresses = self
            .enter(|| nix::ifaddrs::getifaddrs().expect("listing addresses").collect::<Vec<_>>())
            .into_iter();
        addresses
            .find_map(|a| {
                a.address.filter(|_| a.interface_name == interface)?.as_link_addr()?.addr()
            })
            .expect("a MAC")
    }

    /// With GRO a veth can receive XDP frames.
    pub fn set_gro(&self, interface: &str, on: bool) {
        self.ethtool(interface, [ETHTOOL_SGRO, on.into()]);
    }

    pub fn set_checksum_offload(&self, interface: &str, on: bool) {
        self.ethtool(interface, [ETHTOOL_STXCSUM, on.into()]);
    }

    fn ethtool(&self, interface: &str, mut command: [u32; 2]) {
        let socket = self.enter(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).expect("a socket");
        let mut request = interface_request(interface);
        request.ifr_ifru.ifru_data = command.as_mut_ptr().cast();
        // SAFETY: the request points at a `struct ethtool_value`, which outlives the call.
        let status = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) };
        nix::errno::Errno::result(status)
            .unwrap_or_else(|error| panic!("ethtool on {interface}: {error}"));
    }
}

pub(crate) fn interface_request(interface: &str) -> libc::ifreq {
    let mut request =
        libc::ifreq { ifr_name: [0; 16], ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: 0 } };
    request
        .ifr_name
        .iter_mut()
        .zip(interface.bytes())
        .for_each(|(to, from)| *to = from as libc::c_char);
    request
}

/// A child that is killed when this is dropped.
pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self(
            command
                .spawn()
                .unwrap_or_else(|error| panic!("starting {:?}: {error}", command.get_program())),
        )
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).expect("signalling a child");
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().expect("asking after a child")
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        until("a process to end", || self.exited().ok_or("it still runs"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
