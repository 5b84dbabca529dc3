//! What the tests of several crates need. The others include this file by its path.

use std::process::Command;

/// Moves this thread, and all that it starts, into a network namespace of its own.
pub fn leave_the_machines_network() {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNET).expect("these tests need root");
}

#[track_caller]
pub fn shell(command: &str) {
    let mut words = command.split(' ');
    assert!(Command::new(words.next().unwrap()).args(words).status().unwrap().success());
}
