//! Two routers in one namespace, which must never share an interface.

use super::*;

in_every_way!(a_second_router_is_refused_an_interface_of_the_first);

/// Starts a router that must refuse to run, and gives its one line.
#[track_caller]
fn refusal(second: &Router, command: std::process::Command) -> String {
    let earlier = second.log().len();
    second.spawn(command);
    assert!(!second.wait().success());
    let files = Vec::from_iter(std::fs::read_dir(&second.folder).unwrap().flatten());
    assert!(files.len() == 1 && !second.pin_dir.exists(), "more than the log is left: {files:?}");
    let error = second.log().split_off(earlier);
    assert!(error.lines().count() == 1 && error.contains("another hpim"), "{error}");
    error
}

fn a_second_router_is_refused_an_interface_of_the_first<A: Address>(path: Datapath) {
    let lab = Lab::started(SINGLE, path);
    let (first, second) = (&lab["R1"], lab.second_router("R1", "second"));
    let (stream, mut receiver) = streaming::<A>(&lab);
    let pins = format!("--pin-dir {}", first.pin_dir.display());
    let name = format!("(pid {}, {pins})", first.pid());
    // The service has few capabilities, and so cannot read another's programs.
    let mut as_service = lab.node("R1").command("setpriv");
    as_service.arg("--bounding-set=-all,+bpf,+perfmon,+net_admin,+net_raw").arg(binary());
    for command in [
        second.command("run --interface out"),
        second.command("run --interface o*"),
        second.with_arguments(as_service, "run --interface out"),
    ] {
        let error = refusal(&second, command);
        assert!(error.contains("cannot use out") && error.contains(&name), "{error}");
    }
    first.end(Signal::SIGKILL);
    let error = refusal(&second, second.command("run --interface in"));
    assert!(error.contains(&format!("`hpim unload {pins}`")), "{error}");
    first.start();
    stream.let_pass(50);
    receiver.expect(stream.stop());

    first.stop();
    second.spawn(second.command("run --interface in"));
    second.wait_until_ready();
    assert_eq!(second.interface("in")["state"], "up");
}

#[test]
fn a_first_router_without_pins_is_found_too() {
    let lab = Lab::new(SINGLE, Auto);
    let (mut first, second) = (lab.second_router("R1", "first"), lab.second_router("R1", "second"));
    first.pin_dir = lab.folder.join("no-pins");
    first.spawn(first.command("run --interface in"));
    first.wait_until_ready();
    let error = refusal(&second, second.command("run --interface in"));
    assert!(error.contains(&format!("(pid {})", first.pid())), "{error}");
    first.end(Signal::SIGKILL);
    second.spawn(second.command("run --interface in"));
    second.wait_until_ready();
    assert_eq!(second.interface("in")["state"], "up");
}

#[test]
fn an_interface_that_is_named_later_stays_with_the_first_router() {
    let lab = Lab::new(FORK, Auto);
    let (first, second) = (&lab["R1"], lab.second_router("R1", "second"));
    first.write_config("interface = [{ name = 'in' }, { name = 'out' }, { name = 'new*' }]");
    second.write_config("interface = [{ name = 'side' }, { name = 'late*' }]");
    first.start();
    second.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let expect_refused = |interface: &str| {
        eventually(|| second.interface(interface)["state"].clone(), "error");
        let reason = second.interface(interface)["state_reason"].to_string();
        assert!(reason.contains(&format!("another hpim (pid {},", first.pid())), "{reason}");
        assert_eq!(second.interface("side")["state"], "up");
    };
    second.edit_config(|text| text.replace('[', "[{ name = 'in' }, "));
    second.ask("reload");
    expect_refused("in");

    // The first router has yet to hear of the new name.
    lab.node("R1").ip("link add name new0 type veth peer name far0");
    eventually(|| first.interface("new0")["state"].clone(), "down");
    first.while_stopped(|| {
        lab.node("R1").ip("link set dev new0 name late0");
        expect_refused("late0");
    });
    eventually(|| first.show("interfaces --interface new0").len(), 0);
    second.ask("reload");
    assert_eq!(second.interface("late0")["state"], "down");

    // A restart must not cost the second router the flows that it has.
    second.end(Signal::SIGUSR2);
    second.start();
    expect_refused("in");
    second.stop();
    stream.let_pass(50);
    receiver.expect(stream.stop());
}
