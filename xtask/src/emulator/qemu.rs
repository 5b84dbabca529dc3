//! QEMU, and the machine that it emulates.

use std::env::consts::ARCH;
use std::process::Command;

use anyhow::Result;
use hpim_lab::cables::{self, Driver, Nic, Slot};
use hpim_lab::{from_newer_debian, tools};

use super::{Architecture, Clock};
use crate::apt;

const LONGEST_RUN: &str = "150m";

/// The console is its standard output, and its standard input must be a socket for the monitor.
pub fn command(architecture: Architecture, clock: Clock) -> Result<Command> {
    let (package, program, board, console) = match architecture {
        Architecture::Amd64 => ("qemu-system-x86", "qemu-system-x86_64", "-cpu max", "ttyS0"),
        // `max` would add pointer authentication, which is very slow to emulate.
        Architecture::Arm64 => {
            ("qemu-system-arm", "qemu-system-aarch64", "-M virt -cpu cortex-a72", "ttyAMA0")
        }
    };
    // QEMU has igb from version 8 on.
    let root = tools().join("qemu-10");
    let packages = [package, "qemu-system-common", "qemu-system-data", "seabios"];
    apt::unpack_newer(&packages, &root, "to boot another kernel")?;

    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", LONGEST_RUN])
        .args(from_newer_debian(&root, &format!("usr/bin/{program}")));
    qemu.env("QEMU_MODULE_DIR", root.join(format!("usr/lib/{ARCH}-linux-gnu/qemu")));
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        qemu.arg("-L").arg(root.join(firmware));
    }
    qemu.args(board.split(' '));
    qemu.args(match clock {
        Clock::Real => ["-smp", "2"],
        Clock::Instructions => ["-icount", "shift=0,sleep=off"],
    });
    qemu.args("-accel tcg -m 6G -nodefaults -display none -no-reboot".split(' '));
    qemu.args("-serial file:/dev/stdout -chardev socket,id=monitor,fd=0 -mon monitor".split(' '));
    qemu.args([
        "-virtfs",
        "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
    ]);
    qemu.arg("-append").arg(format!(
        "console={console} quiet loglevel=2 panic=-1 mitigations=off init_on_alloc=0"
    ));
    qemu.args(cables::slots().flat_map(Slot::nics).flat_map(nic_arguments));
    Ok(qemu)
}

fn nic_arguments(nic: Nic) -> Vec<String> {
    let model = match nic.driver {
        // 802.3ad takes only slaves that tell their speed.
        Driver::Virtio => "virtio-net-pci,speed=10000,duplex=full",
        Driver::Vmxnet3 => "vmxnet3",
        Driver::Igb => "igb",
    };
    let name = nic.name();
    let mut arguments = vec!["-netdev".into(), format!("hubport,id=to-{name},hubid={}", nic.slot)];
    let mut add = |device: String| arguments.extend(["-device".into(), device]);
    let mut place = format!("addr={:x}.{},multifunction=on", nic.slot, nic.function);
    if let Some(bus) = nic.bus() {
        add(format!("pci-bridge,id=bus{bus},chassis_nr={bus},shpc=off,{place}"));
        place = format!("bus=bus{bus},addr=0");
    }
    add(format!("{model},id={name},netdev=to-{name},{place},romfile="));
    arguments
}
