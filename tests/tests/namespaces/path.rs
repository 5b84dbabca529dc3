//! `hpim path` finds the link that loses packets.

use serde_json::Value;

use super::*;

for_both_families!(
    it_names_the_lossy_link_with_and_without_a_monitor,
    it_ends_at_a_router_that_does_not_answer,
    it_names_a_loop_of_routes
);

/// The link from R1 to R2 has a switch in it.
const LINE: &str = "src: S R1.in; l12: R1.out R2.in X; l23: R2.out R3.in; lan: R3.out H";

fn path<A: Address>(lab: &Lab) -> Value {
    let words = format!("path {} {} --json", lab.address::<A>("S"), A::group(0));
    serde_json::from_str(&lab["R3"].ask(&words)).unwrap()
}

fn column(path: &Value, key: &str) -> Value {
    path["hops"]
        .as_array()
        .unwrap()
        .iter()
        .map(|hop| hop.pointer(key).cloned().unwrap_or_default())
        .collect()
}

fn it_names_the_lossy_link_with_and_without_a_monitor<A: Address>() {
    let lab = Lab::new(LINE, Auto);
    lab.routers().for_each(|router| router.set_rules(&["monitor = 'rtp'"]));
    lab.start();
    let _receiver = lab.receiver("H", A::group(0));
    let stream = lab.sender("S", A::group(0)).stream_of(|number| media::rtp(1, number as u32));
    stream.let_pass(200);
    let addresses =
        ["R2.out", "R1.out"].map(|port| lab.topology.port(port).control_address::<A>().to_string());
    let healthy = path::<A>(&lab);
    assert_eq!(column(&healthy, "/address"), json!([null, addresses[0], addresses[1]]));
    assert_eq!(column(&healthy, "/router"), json!(["R3", "R2", "R1"]));
    assert_eq!(column(&healthy, "/input"), json!(["in", "in", "in"]));
    assert_eq!(column(&healthy, "/onward"), json!(["parent", "parent", "source"]));
    assert_eq!(column(&healthy, "/recent/lost"), json!([0, 0, 0]));

    lab.switch().lose_every_tenth(&lab.switch_port("R2.in"));
    let lossy = path::<A>(&lab);
    assert_eq!(
        json!([lossy["worst_hop"], column(&lossy, "/recent/lost")[2]]),
        json!([1, 0]),
        "{lossy}"
    );
    lab.routers().for_each(|router| router.set_rules(&[""; 0]));
    until("the verdict", || {
        let text = lab["R3"].ask(&format!("path {}", A::group(0)));
        let verdict = text.lines().last().unwrap();
        let is_named = |place: usize| verdict.contains(&format!("({})", addresses[place]));
        (verdict.starts_with("Loss begins between") && is_named(0) && is_named(1))
            .then_some(())
            .ok_or(text.clone())
    });
}

fn it_ends_at_a_router_that_does_not_answer<A: Address>() {
    let lab = Lab::started(LINE, Auto);
    let error = lab["R3"].try_ask(&format!("path {}", A::group(0))).unwrap_err();
    assert!(error.contains("has no flow here"), "{error}");
    let _flow = streaming::<A>(&lab);
    let question = format!("path {} {}", lab.address::<A>("S"), A::group(0));
    let text = lab["R1"].while_stopped(|| lab["R3"].ask(&question));
    let silent: A = lab.topology.port("R1.out").control_address();
    assert!(text.contains(&format!("The next router, {silent}, does not answer.")), "{text}");
}

fn it_names_a_loop_of_routes<A: Address>() {
    let lab = Lab::started(LINE, Auto);
    let (source, back) = (lab.address::<A>("S"), lab.topology.port("R3.in").control_address::<A>());
    lab.node("R2").ip(&format!("route add {source} via {back} dev out"));
    let text = lab["R3"].ask(&format!("path {source} {}", A::group(0)));
    assert!(text.contains("form a loop") && text.contains(&format!("back to {back}.")), "{text}");
}
