//! Running a script on a Debian kernel under QEMU, with this machine's files beneath an overlay.

mod initramfs;
mod kernel;
mod qemu;

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use hpim_lab::cables::{self, CARRIER_REQUEST, Slot};

use crate::apt;
use kernel::Kernel;

const BEGINNING: &str = "emulated run begins on";
const VERDICT: &str = "emulated run ended with status";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Architecture {
    Amd64,
    Arm64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    Real,
    /// It advances by a nanosecond for each instruction of the only CPU.
    Instructions,
}

#[derive(Clone, Copy)]
pub struct Machine<'a> {
    /// Of the kernel, such as `6.12`.
    pub series: &'a str,
    pub architecture: Architecture,
    pub clock: Clock,
}

impl<'a> Machine<'a> {
    pub fn amd64(series: &'a str) -> Self {
        Self { series, architecture: Architecture::Amd64, clock: Clock::Real }
    }

    /// Boots, runs the script, and gives the console's lines if it succeeds.
    pub fn run(self, script: &str) -> Result<Vec<String>> {
        apt::install(&["busybox-static", "kmod", "xz-utils"], "to boot another kernel")?;
        let kernel = Kernel::fetch(self)?;
        let mut console = self.boot(&kernel, script)?;
        // An emulated kernel has been seen to panic as it boots, which says nothing of hpim.
        if !console.iter().any(|line| line.contains(BEGINNING)) {
            eprintln!("xtask: the machine ended before the script began, so it boots once more");
            console = self.boot(&kernel, script)?;
        }
        let passed = console.iter().any(|line| line.ends_with(&format!("{VERDICT} 0")));
        ensure!(passed, "the run on Linux {} failed, or gave no verdict", kernel.release);
        Ok(console)
    }

    fn boot(self, kernel: &Kernel, script: &str) -> Result<Vec<String>> {
        let mut qemu = qemu::command(self.architecture, self.clock)?;
        qemu.arg("-kernel").arg(kernel.image());
        qemu.arg("-initrd").arg(initramfs::make(kernel, self.architecture, script)?);
        let (mut monitor, qemus_end) = UnixStream::pair()?;
        qemu.stdin(OwnedFd::from(qemus_end)).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = qemu.spawn()?;
        let errors = BufReader::new(child.stderr.take().context("no standard error")?);
        let errors = std::thread::spawn(|| {
            let lines = errors.lines().map_while(Result::ok);
            // That is what the hubs are for.
            let lines = lines.filter(|line| !line.ends_with("is not connected to host network"));
            lines.for_each(|line| eprintln!("{line}"));
        });
        let mut console = Vec::new();
        for line in BufReader::new(child.stdout.take().context("no console")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).trim_end().to_string();
            if let Some((before, request)) = line.split_once(CARRIER_REQUEST) {
                print!("{before}");
                console.push(before.into());
                set_carrier(&mut monitor, request);
            // The firmware's lines would clear the terminal. The kernel's begin with a time in brackets.
            } else if !console.is_empty() || line.contains(BEGINNING) || line.starts_with('[') {
                println!("{}", line.rsplit('\u{1b}').next().unwrap_or_default());
                console.push(line);
            }
        }
        child.wait()?;
        _ = errors.join();
        Ok(console)
    }
}

/// This is all that the guest can have QEMU's monitor do.
fn set_carrier(monitor: &mut UnixStream, request: &str) {
    let Some((name, state @ ("on" | "off"))) = request.split_once(' ') else { return };
    if cables::slots().flat_map(Slot::nics).any(|nic| nic.name() == name) {
        // If QEMU has ended, the verdict tells how.
        _ = writeln!(monitor, "set_link {name} {state}");
    }
}
