//! Converting the files of igmpproxy and smcroute.

use hpim_controller::config::import::convert;

const IGMPPROXY: &str = "# The provider's box
quickleave
phyint eth0.4 upstream  ratelimit 0  threshold 1
        altnet 213.75.0.0/16
        altnet 224.0.0.0/4 # does nothing
        whitelist 239.0.0.0/8 232.1.0.0/16
phyint br0 downstream ratelimit 500 threshold 3
\tblacklist 239.255.0.0/16
phyint lo disabled
";

const SMCROUTE: &str = "phyint eth1 enable ttl-threshold 4 mrdisc
mgroup from eth0 group 225.1.2.0/31
mgroup from eth0 source 10.0.0.5 group 232.1.1.1
mroute from eth0 group 225.1.2.0/24 to eth1 tun+
mroute from eth0 source 10.0.0.5 group 225.1.2.1 to eth1 # only here
mroute from eth0 group 224.0.0.251 to eth1
include /etc/smcroute.d/*.conf
";

fn imported(text: &str) -> String {
    convert(text).unwrap().to_string()
}

#[test]
fn an_igmpproxy_file_keeps_its_meaning() {
    let expected = r#"route-table = 252 # It has no routes, so a source counts wherever its data comes in.
ssm-ranges = ["232.0.0.0", "ff30::"] # Any other group may be joined without a source.

[[interface]]
name = "eth0.4"
upstream = true
allowed-sources = ["connected", "213.75.0.0/16"]
allowed-groups = ["239.0.0.0/8", "232.1.0.0/16"]

[[interface]]
name = "br0"
hpim = false
allowed-sources = []
fast-leave = true
allowed-groups = ["224.0.0.0/4"]
boundary = ["239.255.0.0/16"]
ttl-threshold = 3

# br0: ratelimit is left out, since Linux ignores it. A rule's max-rate limits each flow.
# hpim ignores the sysctl force_igmp_version. If that is set to 2, add igmp-version = 2 to the upstream interface.
# Like igmpproxy, this forwards only IPv4. For IPv6 too, add "ff00::/8" to each allowed-groups, and "::/0" to the upstream allowed-sources.
"#;
    assert_eq!(imported(IGMPPROXY), expected);
}

#[test]
fn an_smcroute_file_keeps_its_meaning() {
    let expected = r#"route-table = 252 # It has no routes, so a source counts wherever its data comes in.

[[interface]]
name = "eth0"
upstream = true
join-groups = ["10.0.0.5,232.1.1.1", "225.1.2.0", "225.1.2.1"]

[[interface]]
name = "eth1"
upstream = true
static-groups = ["10.0.0.5,225.1.2.1", "225.1.2.0/24"]
ttl-threshold = 4

[[interface]]
name = "tun*"
upstream = true
static-groups = ["225.1.2.0/24"]

[[rule]]
from = ["eth0"]
sources = ["10.0.0.5/32"]
groups = ["225.1.2.1/32"]
to = ["eth1"]
action = "allow"

[[rule]]
from = ["eth0"]
sources = ["10.0.0.5/32"]
groups = ["225.1.2.1/32"]
action = "deny"

[[rule]]
from = ["eth0"]
groups = ["225.1.2.0/24"]
to = ["eth1", "tun*"]
action = "allow"

[[rule]]
action = "deny"

# eth1: mrdisc has no counterpart. Use join-groups, or make its switch port a router port.
# Line 6 is left out: 224.0.0.251 is link-local, and never routed.
# include /etc/smcroute.d/*.conf is not followed. Join the files with cat, and import them as one.
# hpim joins for mgroup without the kernel. A program on this router gets such a group only if it joins too.
"#;
    assert_eq!(imported(SMCROUTE), expected);
}

#[test]
fn routes_of_one_rank_add_up_and_a_pattern_disables() {
    let routes =
        "mroute from eth+ group 239.1.1.1 to wlan0\nmroute from eth0 group 239.1.1.1 to br0\n";
    let both = imported(routes);
    assert_eq!([both.matches("\"allow\"").count(), both.matches("\"deny\"").count()], [2, 1]);
    let without = imported(&format!("phyint wlan+ disable\n{routes}"));
    assert!(!without.contains("wlan") && without.contains("br0"), "{without}");
}

#[test]
fn lists_whose_order_mattered_get_a_warning() {
    let text = "phyint eth0 upstream blacklist 239.1.1.1/32 whitelist 239.0.0.0/8";
    assert!(imported(text).contains("the blacklist now outranks the whitelist"));
}

#[test]
fn spelling_and_layout_change_nothing() {
    for text in [IGMPPROXY, SMCROUTE] {
        for (from, to) in
            [("\n", " \r\n"), (" ", "\t "), (" ", "\u{a0}"), ("phyint", "PhyInt"), (" #", "#")]
        {
            assert_eq!(imported(&text.replace(from, to)), imported(text), "{to:?}");
        }
        assert_eq!(imported(text.trim_end()), imported(text));
    }
    assert_eq!(imported(&IGMPPROXY.replace("upstream  ", "\nupstream\n")), imported(IGMPPROXY));
}

#[test]
fn a_mistake_names_its_line() {
    for (text, from, to, error) in [
        (
            IGMPPROXY,
            "213.75.0.0/16",
            "213.750.0.0/16",
            "line 4: `213.750.0.0/16` should be a.b.c.d/n",
        ),
        (IGMPPROXY, "threshold 3", "treshold 3", "line 7: `treshold` is not known here"),
        (IGMPPROXY, "lo disabled", "", "line 9: `phyint` lacks its value"),
        (IGMPPROXY, "upstream", "downstream", "no phyint is upstream"),
    ] {
        let message = format!("{:#}", convert(&text.replace(from, to)).err().unwrap());
        assert!(message.starts_with(error), "{message}");
    }
}

#[test]
fn a_line_that_smcroute_would_skip_is_left_out_with_a_warning() {
    for (line, warning) in [
        ("altnet 0.0.0.0/0;", "`altnet`"),
        ("mgroup from eth1 group ff05::/64", "over 65536 joins"),
        ("mroute from eth1 source 169.254.1.9 group 239.1.1.1 to eth2", "169.254.1.9"),
        ("mroute from eth1 group 10.1.2.0/24 to eth2", "not a multicast group"),
    ] {
        let text = imported(&format!("mroute from eth1 group 239.2.2.2 to eth2\n{line}\n"));
        let found = text.lines().find(|it| it.starts_with("# Line 2 is left out"));
        assert!(
            text.contains("239.2.2.2") && found.is_some_and(|it| it.contains(warning)),
            "{text}"
        );
    }
}

#[test]
fn igmpproxy_reads_addresses_loosely() {
    let text = imported("phyint eth0 upstream altnet 0.0.0.0/0; altnet 10.1/16 threshold 2;");
    assert!(
        text.contains("\"0.0.0.0/0\"") && text.contains("reads `10.1/16` as 10.0.0.1/16"),
        "{text}"
    );
}

#[test]
fn the_first_route_that_matches_decides() {
    let text = imported(
        "mroute from eth1 group 239.0.0.0/8 to eth2\nmroute from eth1 group 239.1.1.1 to eth3",
    );
    let place = |words| text.find(words).unwrap();
    assert!(
        place("to = [\"eth2\"]") < place("\"deny\"")
            && place("\"deny\"") < place("to = [\"eth3\"]")
    );
    assert!(text.contains("# Line 2 has no effect, as in smcroute, since line 1 matches first."));
}

#[test]
fn a_file_that_routes_nothing_gets_advice() {
    assert!(imported("phyint eth0 enable").contains("There is no mroute"));
    let error = convert("config igmpproxy\n\toption quickleave 1\nconfig phyint\n").err().unwrap();
    assert!(error.to_string().contains("/var/etc/igmpproxy.conf"));
}

#[test]
fn a_huge_file_is_refused() {
    let lines = |count, line: &str| {
        String::from_iter((0..count).map(|n: u32| line.replace('N', &n.to_string()) + "\n"))
    };
    let joins_on_a_pattern = "mgroup from e+ group 239.1.0.0/16\n";
    for (text, error) in [
        (lines(3000, "phyint eN enable"), "line 2049: there are over 2048 interfaces"),
        (lines(3000, "phyint eN upstream"), "line 2049: there are over 2048 interfaces"),
        (lines(3000, "mgroup from eN group 239.1.1.1"), "line 2049: there are over 2048"),
        (lines(300_000, "include N"), "line 250001: there are over 500000 words"),
        (lines(20, "phyint eN enable") + joins_on_a_pattern, "the result would exceed 16 MiB"),
        (lines(100_000, "key-N: value"), "a YAML file may have 1 MiB"),
        ("[".repeat(1000), "its brackets are over 128 deep"),
    ] {
        let message = format!("{:#}", convert(&text).err().expect(error));
        assert!(message.contains(error), "{message}");
    }
    assert_eq!(imported(&lines(1024, "phyint eN enable")).matches("[[interface]]").count(), 1024);
}
