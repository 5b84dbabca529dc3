//! Further files, what a reload says, `show status` and `support`.

use std::fs;

use super::*;

#[test]
fn an_included_file_adds_to_an_interface_and_a_clash_changes_nothing() {
    let lab = Lab::new(SINGLE, Auto);
    let (router, other) = (&lab["R1"], Ipv4Addr::group(1));
    let folder = router.folder.join("conf.d");
    fs::create_dir(&folder).unwrap();
    router.set("", "include = ['conf.d/*.toml']");
    router.set("out", &format!("static-groups = ['{G}']"));
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    let section = |setting: &str| format!("[[interface]]\nname = 'out'\n{setting}\n");
    fs::write(folder.join("a.toml"), section(&format!("static-groups = ['{other}']"))).unwrap();
    assert!(router.ask("reload").ends_with(&format!("\n  out: static-groups gains {other}\n")));
    assert_eq!(router.show("groups").iter().filter(|row| row["origin"] == "static").count(), 2);
    assert_eq!(router.json("show status --json")["included_files"], json!([folder.join("a.toml")]));

    fs::write(folder.join("b.toml"), section("datapath = 'tc'")).unwrap();
    let error = router.try_ask("reload").unwrap_err();
    assert!(
        ["b.toml", "line 3", "hpim.toml, line", "`datapath`"].iter().all(|it| error.contains(it)),
        "{error}"
    );
    receiver.expect(stream.stop());
}

#[test]
fn a_reload_says_what_went_and_what_it_waits_for_and_a_failure_shows_until_it_is_mended() {
    let lab = Lab::new(SINGLE, Auto);
    let router = &lab["R1"];
    router.edit_config(|text| text + "[metrics]\nlisten = '127.0.0.1:9713'\n");
    lab.start();
    let outcome = || {
        let last = router.json("show status --json")["last_reload"]["successful"].clone();
        json!([last, router.metric("hpim_last_reload_successful")])
    };
    assert_eq!(outcome(), json!([null, 1.0]));
    router.set("timers", "helo = 5");
    router.try_ask("reload").unwrap_err();
    assert_eq!(outcome(), json!([false, 0.0]));

    router.edit_config(|text| text.replace("helo", "hello").replace("\"out\"", "\"uot\""));
    let answer = router.ask("reload");
    assert_eq!(
        Vec::from_iter(answer.lines().skip(1).map(str::trim)),
        [
            "timers hello is 5s, and was 10s",
            "out: removed",
            "uot: added",
            "waiting for uot: no such interface yet"
        ]
    );
    assert_eq!(outcome(), json!([true, 1.0]));
    let [failed, worked] = &router.events("reload")[..] else { panic!("two events were expected") };
    assert!(failed.contains("helo") && worked.contains("out: removed"));
    let status = router.ask("show status");
    assert!(status.contains(env!("CARGO_PKG_VERSION")) && status.contains("hpim.toml"), "{status}");
}

#[test]
fn support_has_everything_but_the_secrets() {
    let lab = Lab::new("src: S R1.in; l12: R1.out R2.in; lan: R2.out H", Auto);
    fs::write(lab.folder.join("key"), "swordfish").unwrap();
    for (router, port) in [("R1", "out"), ("R2", "in")] {
        lab[router].set(port, "keys = [{ id = 7, algorithm = 'sha1', secret-file = '../key' }]");
    }
    lab.start();
    let (stream, mut receiver) = streaming::<Ipv4Addr>(&lab);
    receiver.expect_flowing(&stream);
    let all = lab["R2"].json("support");
    let text = all.to_string();
    assert!(!text.contains("swordfish") && !text.contains("73776f7264"));
    for list in ["flows", "trees", "neighbors", "groups", "interfaces", "events", "devices"] {
        assert!(all[list][0].is_object(), "{list} is not in {text}");
    }
    assert!(
        all["drops"].is_array() && all["kernel"]["version"].as_str().unwrap().starts_with("Linux")
    );
    assert_eq!(all["config"], lab["R2"].json("show config --json"));
    assert_eq!(all["status"]["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(
        json!([all["neighbors"][0]["protocol"], all["neighbors"][0]["key_id"]]),
        json!(["hpim", 7])
    );
    assert_eq!(
        all["routes"][0]["next_hops"],
        json!([{ "interface": "in", "gateway": lab.address::<Ipv4Addr>("R1.out") }])
    );
}
