//! A router's old address does not stay a neighbor. Hellos come once an hour, so no Hold Time helps.

use super::*;

for_both_families!(old_addresses_draw_no_stream, old_addresses_draw_no_stream_with_keys);

/// With a switch on `l12`, one end does not notice when the other is down.
const PAIR: &str = "src: S R1.in; l12: R1.out R2.in X; lan: R2.out H";

/// What else holds of a router while its address changes.
#[derive(Clone, Copy, PartialEq)]
enum Meanwhile {
    Running,
    /// Its link is down.
    Down,
    /// Its controller is away.
    Killed,
}

fn old_addresses_draw_no_stream<A: Address>() {
    renumber_in_every_way::<A>(Lab::new(PAIR, Auto));
}

fn old_addresses_draw_no_stream_with_keys<A: Address>() {
    let lab = Lab::new(PAIR, Auto);
    std::fs::write(lab.folder.join("key"), "a secret of some length").unwrap();
    let key = r#"keys = [{ id = 1, algorithm = "sha256", secret-file = "../key" }]"#;
    [("R1", "out"), ("R2", "in")].into_iter().for_each(|(router, port)| lab[router].set(port, key));
    renumber_in_every_way::<A>(lab);
}

fn renumber_in_every_way<A: Address>(lab: Lab) {
    for router in lab.routers() {
        router.set("timers", "hello = \"1h\"");
        router.set("timers", &timer("last-member", 100));
        router.set("timers", &timer("query-response", 200));
    }
    lab.start();
    let (group, length) = (A::group(0), A::PREFIX_LENGTH);
    let stream = lab.sender("S", group).stream();
    let ends = [("R1", "out"), ("R2", "in")];
    let mut addresses = ends.map(|(router, port)| {
        lab.topology.port(&format!("{router}.{port}")).control_address::<A>()
    });
    // The ends that change, and by how much. In IPv4, adding 256 makes another subnet.
    let changes: [(&[usize], u128, Meanwhile); 5] = [
        (&[1], 10, Meanwhile::Running),
        (&[0], 20, Meanwhile::Running),
        (&[1, 0], 256, Meanwhile::Running),
        (&[1], 10, Meanwhile::Down),
        (&[1], 10, Meanwhile::Killed),
    ];
    for (changed, step, meanwhile) in changes {
        let mut receiver = lab.receiver("H", group);
        receiver.expect_flowing(&stream);
        for &end in changed {
            let ((router, port), old) = (ends[end], addresses[end]);
            addresses[end] = A::from_u128(old.to_u128() + step);
            let (node, new) = (lab.node(router), addresses[end]);
            if meanwhile == Meanwhile::Killed {
                lab[router].end(Signal::SIGKILL);
            }
            if meanwhile == Meanwhile::Down {
                node.ip(&format!("link set dev {port} down; address flush dev {port}"));
                eventually(|| lab[router].interface(port)["state"].clone(), "down");
                node.ip(&format!("link set dev {port} up"));
            } else {
                node.ip(&format!("address delete {old}/{length} dev {port}"));
            }
            node.ip(&format!("address add {new}/{length} dev {port}"));
            if meanwhile == Meanwhile::Killed {
                lab[router].start();
            }
        }
        let (source, gateway) = (A::on_link(1, 0), addresses[0]);
        lab.node("R2")
            .ip(&format!("route replace {source}/{length} via {gateway} dev in metric 1"));
        for (router, other) in [("R1", addresses[1]), ("R2", addresses[0])] {
            let neighbors = || {
                let rows = lab[router].show("neighbors").into_iter();
                let row = |row: serde_json::Value| {
                    let address = A::from_ip(row["address"].as_str()?.parse().ok()?)?;
                    Some((address, row["state"] == "synced"))
                };
                Vec::from_iter(rows.filter_map(row))
            };
            eventually(neighbors, [(other, true)]);
        }
        receiver.expect_flowing(&stream);
        drop(receiver);
        eventually(|| lab["R1"].flow(group)["outputs"].clone(), json!([]));
    }
}
