//! One `hpim` process, seen only through its command line.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::Mutex;

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::Signal;
use nix::unistd::sethostname;
use serde_json::Value;

use crate::{Namespace, Process, binary, drop_reasons, eventually, until};

pub struct Router {
    pub name: String,
    pub namespace: Namespace,
    pub folder: PathBuf,
    pub pin_dir: PathBuf,
    program: Mutex<PathBuf>,
    process: Mutex<Option<Process>>,
}

impl Router {
    pub(crate) fn new(name: &str, namespace: Namespace, lab_folder: &Path) -> Self {
        let (folder, pin_dir) = (lab_folder.join(name), lab_folder.join("bpf").join(name));
        fs::create_dir_all(&folder).expect("making a router's folder");
        let (program, process) = (Mutex::new(binary()), Mutex::new(None));
        Self { name: name.into(), namespace, folder, pin_dir, program, process }
    }

    /// Uses another binary for every later command, as after an installation.
    pub fn install(&self, program: &Path) {
        *self.program.lock().expect("a router's binary") = program.into();
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.join("hpim.toml")
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.join("hpim.sock")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.folder.join("state")
    }

    pub fn write_config(&self, text: &str) {
        fs::write(self.config_file(), text).expect("writing a configuration");
    }

    pub fn edit_config(&self, edit: impl FnOnce(String) -> String) {
        self.write_config(&edit(
            fs::read_to_string(self.config_file()).expect("reading a configuration"),
        ));
    }

    /// Sets `key = value` in a section: an interface's name, `timers`, `limits`, or nothing for the top.
    pub fn set(&self, section: &str, setting: &str) {
        let key = format!("{} =", setting.split(" =").next().unwrap_or_default());
        self.edit_config(|text| {
            let opens = |line: &str| {
                line == format!("[{section}]") || line == format!("name = \"{section}\"")
            };
            let mut lines: Vec<&str> = text.lines().collect();
            let start = lines.iter().position(|line| opens(line)).map_or(0, |line| line + 1);
            assert!(start > 0 || section.is_empty(), "{} has no section {section}", self.name);
            let old = lines[start..]
                .iter()
                .take_while(|line| !line.starts_with('['))
                .position(|line| line.starts_with(&key));
            if let Some(old) = old {
                lines.remove(start + old);
            }
            lines.insert(start, setting);
            lines.join("\n") + "\n"
        });
    }

    /// Changes one setting of the running router.
    #[track_caller]
    pub fn reconfigure(&self, section: &str, setting: &str) {
        self.set(section, setting);
        self.ask("reload");
    }

    /// Replaces the rules, and reloads if the router runs. Each has its keys separated by `;`.
    #[track_caller]
    pub fn set_rules(&self, rules: &[impl AsRef<str>]) {
        let section = |rule: &_| format!("[[rule]]\n{}\n", str::replace(rule, ';', "\n"));
        let sections: String = rules.iter().map(AsRef::as_ref).map(section).collect();
        self.edit_config(|text| text.split("[[rule]]").take(1).chain([&*sections]).collect());
        if self.is_running() {
            self.ask("reload");
        }
    }

    /// Makes this the rendezvous point of all groups of its family. It must come before any rule.
    pub fn set_rendezvous_point(&self, address: impl Into<IpAddr>) {
        self.edit_config(|text| {
            format!("{text}[[rendezvous-point]]\naddress = '{}'\n", address.into())
        });
    }

    /// The reasons and texts that `hpim why` gives.
    #[track_caller]
    pub fn findings(&self, source: impl Into<IpAddr>, group: impl Into<IpAddr>) -> Vec<String> {
        let answer = self.json(&format!("why {} {} --json", source.into(), group.into()));
        let text = |value: &Value| value.as_str().unwrap_or_default().to_string();
        let findings = answer["findings"].as_array().into_iter().flatten();
        findings.map(|it| format!("{}: {}", text(&it["reason"]), text(&it["text"]))).collect()
    }

    /// Appends the words, and this router's own socket and folders, to a command.
    pub fn with_arguments(&self, mut command: Command, words: &str) -> Command {
        command.args(words.split(' ')).arg("--socket").arg(self.socket());
        command.arg("--state-dir").arg(self.state_dir()).arg("--pin-dir").arg(&self.pin_dir);
        command
    }

    pub fn command(&self, words: &str) -> Command {
        let program = self.program.lock().expect("a router's binary").clone();
        self.with_arguments(self.namespace.command(program), words)
    }

    pub fn run_words(&self) -> String {
        format!("run --config {}", self.config_file().display())
    }

    /// Gives standard output on success, and standard error otherwise.
    pub fn try_ask(&self, words: &str) -> Result<String, String> {
        let output =
            self.command(words).output().expect("running hpim; `cargo xtask build` makes it");
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    #[track_caller]
    pub fn ask(&self, words: &str) -> String {
        self.try_ask(words).unwrap_or_else(|error| panic!("{}: hpim {words}: {error}", self.name))
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.ask(words)).expect("JSON")
    }

    /// The texts of all events of a kind, each behind its interface.
    #[track_caller]
    pub fn events(&self, kind: &str) -> Vec<String> {
        let (all, text) =
            (self.json("events --json"), |it: &Value| it.as_str().unwrap_or_default().to_string());
        let events = all.as_array().into_iter().flatten().filter(|event| event["kind"] == kind);
        events
            .map(|event| format!("{}: {}", text(&event["interface"]), text(&event["text"])))
            .collect()
    }

    /// Fetches the metrics from port 9713.
    pub fn scrape(&self, address: &str) -> io::Result<String> {
        let mut stream = self.namespace.enter(|| TcpStream::connect((address, 9713)))?;
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\n\r\n")?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        Ok(response.split_once("\r\n\r\n").unwrap_or_default().1.into())
    }

    /// The value of the first series that begins so, at the loopback's address.
    #[track_caller]
    pub fn metric(&self, series: &str) -> Option<f64> {
        let text = self.scrape("127.0.0.1").expect("fetching the metrics");
        text.lines().find(|line| line.starts_with(series))?.rsplit(' ').next()?.parse().ok()
    }

    pub fn spawn(&self, mut command: Command) {
        // `hpim path` prints each router's host name.
        let name = self.name.clone();
        let take_name =
            move || Ok(unshare(CloneFlags::CLONE_NEWUTS).and_then(|()| sethostname(&name))?);
        // SAFETY: the closure makes two system calls, and neither allocates nor locks.
        unsafe { command.pre_exec(take_name) };
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.folder.join("log"))
            .expect("opening a log");
        *self.process() = Some(Process::spawn(command.stderr(log)));
    }

    #[track_caller]
    pub fn wait_until_ready(&self) {
        until("the router to answer", || {
            let exited = self.process().as_mut().and_then(Process::exited);
            assert_eq!(exited, None, "{} has ended", self.name);
            self.try_ask("show interfaces")
        });
    }

    #[track_caller]
    pub fn start(&self) {
        self.spawn(self.command(&self.run_words()));
        self.wait_until_ready();
    }

    /// Starts it without `CAP_SYS_ADMIN`, as the service runs.
    #[track_caller]
    pub fn start_without_admin(&self) {
        const CAP_SYS_ADMIN: libc::c_ulong = 21;
        let mut command = self.command(&self.run_words());
        // SAFETY: the closure makes one system call, which takes no addresses.
        unsafe {
            command.pre_exec(|| {
                Ok(Errno::result(libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_ADMIN)).map(drop)?)
            })
        };
        self.spawn(command);
        self.wait_until_ready();
    }

    /// Sends a signal that ends the process, and waits for that.
    #[track_caller]
    pub fn end(&self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    /// Waits until the process ends.
    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        let mut process = self.process().take().expect("a running router");
        process.wait()
    }

    #[track_caller]
    pub fn stop(&self) {
        assert!(self.end(Signal::SIGTERM).success());
    }

    pub fn signal(&self, signal: Signal) {
        self.process().as_ref().expect("a running router").signal(signal);
    }

    /// The controller reads nothing while `work` runs.
    pub fn while_stopped<T>(&self, work: impl FnOnce() -> T) -> T {
        self.signal(Signal::SIGSTOP);
        let is_stopped =
            || fs::read_to_string(self.proc("stat")).is_ok_and(|it| it.contains(") T "));
        eventually(is_stopped, true);
        let result = work();
        self.signal(Signal::SIGCONT);
        result
    }

    fn process(&self) -> std::sync::MutexGuard<'_, Option<Process>> {
        self.process.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    pub fn is_running(&self) -> bool {
        self.process().is_some()
    }

    pub fn pid(&self) -> u32 {
        self.process().as_ref().expect("a running router").id()
    }

    /// A file or folder under the process's `/proc`.
    pub fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.pid()).into()
    }

    /// A line of `/proc/PID/status`, in bytes. `RssAnon` leaves out the mapped BPF maps.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(self.proc("status")).expect("reading a status");
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        1024 * line
            .and_then(|line| line.trim().trim_end_matches(" kB").parse::<u64>().ok())
            .expect("a size")
    }

    /// What the kernel says of each open descriptor.
    pub fn descriptors(&self) -> Vec<String> {
        let entries = fs::read_dir(self.proc("fdinfo")).expect("listing descriptors");
        entries.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok()).collect()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.join("log")).unwrap_or_default()
    }

    /// `words` is a list, and any filters.
    #[track_caller]
    pub fn show(&self, words: &str) -> Vec<Value> {
        serde_json::from_str(&self.ask(&format!("show {words} --json"))).expect("a JSON array")
    }

    /// The first row, or null.
    #[track_caller]
    pub fn first(&self, words: &str) -> Value {
        self.show(words).into_iter().next().unwrap_or_default()
    }

    #[track_caller]
    pub fn flow(&self, group: impl Into<IpAddr>) -> Value {
        self.first(&format!("flows --group {}", group.into()))
    }

    #[track_caller]
    pub fn tree(&self, group: impl Into<IpAddr>) -> Value {
        self.first(&format!("trees --group {}", group.into()))
    }

    #[track_caller]
    pub fn interface(&self, name: &str) -> Value {
        self.first(&format!("interfaces --interface {name}"))
    }

    #[track_caller]
    pub fn has_group(&self, interface: &str, group: impl Into<IpAddr>) -> bool {
        !self.show(&format!("groups --interface {interface} --group {}", group.into())).is_empty()
    }

    #[track_caller]
    pub fn synced_neighbors(&self) -> usize {
        self.show("neighbors").iter().filter(|neighbor| neighbor["state"] == "synced").count()
    }

    /// The count for a reason, over all interfaces.
    #[track_caller]
    pub fn drops(&self, reason: &str) -> u64 {
        // The router lists no reason that has a count of 0, so it cannot tell a wrong name.
        assert!(drop_reasons().contains(reason), "`{reason}` is no reason for a drop");
        self.show("drops")
            .iter()
            .filter(|row| row["reason"] == reason)
            .filter_map(|row| row["packets"].as_u64())
            .sum()
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            eprintln!("---- {} ----", self.name);
            log.lines()
                .skip(log.lines().count().saturating_sub(25))
                .for_each(|line| eprintln!("{line}"));
            for list in ["flows", "drops"].into_iter().filter(|_| self.is_running()) {
                let table = self.try_ask(&format!("show {list}")).unwrap_or_default();
                table.lines().take(10).for_each(|line| eprintln!("{line}"));
            }
        }
    }
}
