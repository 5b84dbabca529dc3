//! Reading and converting configurations, and the examples in the manual.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::Parser;
use hpim_controller::config::{Config, Secrets};

const SAMPLE: &str = "# Für das Studio
[timers]
hello = \"10s\"

[[interface]]
name = \"eth0\" # Straße
datapath = \"xdp\"
hpim = false
static-groups = [\"10.0.0.5,232.1.1.1\", \"ff05::a\"]
keys = [{ id = 7, algorithm = \"sha256\", secret-file = \"key\" }]
";

fn in_folder<T>(bytes: &[u8], work: impl FnOnce(&Path) -> T) -> T {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("key"), "hush\n").unwrap();
    fs::create_dir(folder.path().join("conf.d")).unwrap();
    fs::write(folder.path().join("hpim.toml"), bytes).unwrap();
    work(&folder.path().join("hpim.toml"))
}

fn read(bytes: &[u8]) -> String {
    in_folder(bytes, |path| {
        toml::to_string(&Config::load(path, Secrets::Required).unwrap()).unwrap()
    })
}

/// Standard output on success, and otherwise standard error without the file's path.
fn hpim(subcommand: &str, bytes: &[u8]) -> Result<String, String> {
    in_folder(bytes, |path| {
        let output =
            Command::new(env!("CARGO_BIN_EXE_hpim")).arg(subcommand).arg(path).output().unwrap();
        let text =
            |bytes| String::from_utf8(bytes).unwrap().replace(path.to_str().unwrap(), "FILE");
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    })
}

#[test]
fn it_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let with_mark = format!("\u{feff}{SAMPLE}");
    let mut variants = vec![
        with_mark.clone().into_bytes(),
        utf16(&with_mark, u16::to_le_bytes),
        utf16(&with_mark, u16::to_be_bytes),
        utf16(SAMPLE, u16::to_le_bytes),
        SAMPLE.chars().map(|character| character as u8).collect(),
        SAMPLE.trim_end().into(),
    ];
    let respellings = [
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("\"10s\"", "10"),
        ("\"10s\"", "10.0"),
        ("\"10s\"", "\"10\""),
        ("\"10s\"", "\"10 s\""),
        ("\"10s\"", "\"10000MS\""),
        ("xdp", "XDP"),
        ("sha256", "SHA-256"),
        ("false", "False # no routers"),
        ("false", "FALSE#no routers"),
        ("false", "\"false\""),
        ("5,232", "5, 232"),
        ("ff05::a", "FF05::A"),
    ];
    variants.extend(respellings.map(|(from, to)| SAMPLE.replace(from, to).into_bytes()));
    let expected = read(SAMPLE.as_bytes());
    assert!(
        expected.contains("hello = \"10s\"")
            && expected.contains("hpim = false")
            && expected.contains("id = 7")
    );
    for variant in variants {
        assert_eq!(read(&variant), expected, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_secret_is_the_same_however_it_was_saved() {
    let keys = |secret: &[u8]| {
        in_folder(SAMPLE.as_bytes(), |path| {
            fs::write(path.with_file_name("key"), secret).unwrap();
            Config::load(path, Secrets::Required).unwrap().interface("eth0").unwrap().keys.clone()
        })
    };
    for secret in [&b"hush\r\n"[..], b"\xef\xbb\xbfhush\n", b"\xff\xfeh\0u\0s\0h\0\r\0\n\0"] {
        assert_eq!(keys(secret), keys(b"hush"));
    }
    assert_ne!(keys(b"hush "), keys(b"hush"));
}

#[test]
fn a_mistake_names_its_line_and_the_likely_fix() {
    for (from, to, line, hint) in [
        ("hello", "helo", 3, "did you mean `hello`?"),
        ("static-groups", "static_groups", 9, "did you mean `static-groups`?"),
        ("hpim =", "zzz =", 8, "this section has name, datapath"),
        ("\"10s\"", "10s", 3, "quote"),
        ("\"10s\"", "\"soon\"", 3, "write 10, \"10s\" or \"200ms\""),
        ("\"10s\"", "0", 3, "between 50ms and"),
        ("\"xdp\"", "xdp", 7, "quote"),
        ("\"xdp\"", "“xdp”", 7, "straight quotes"),
        ("xdp", "fast", 7, "one of auto, xdp, tc"),
        ("ff05::a", "10.1.1.1", 9, "10.1.1.1 is not a multicast group"),
        ("ff05::a", "224.0.0.9", 9, "link-local"),
        ("10.0.0.5,", "", 9, "write \"SOURCE,232.1.1.1\""),
        ("10.0.0.5", "fd00::1", 9, "cannot be a source"),
        ("hpim = false", "boundary = [\"10.0.0.0/8\"]", 8, "a prefix of groups"),
        ("hpim = false", "boundary = \"239.0.0.0/8\"", 8, "brackets"),
        ("hpim = false", "set-ttl = 256", 8, "from 2 to 255"),
        ("[[interface]]", "[interface]", 5, "double brackets"),
        ("name = \"eth0\"", "", 5, "`name`"),
        ("eth0", &"a-name-of-16-byt".repeat(8), 6, "1 to 15 bytes"),
        ("hpim = false", "[[interface]]\nname = \"eth0\"", 8, "has a section already"),
        ("\"key\"", "\"absent\"", 10, "cannot use the secret-file"),
        ("secret-file = \"key\"", "secret = \"hush\"", 10, "did you mean `secret-file`?"),
        ("hpim = false", "join-groups = [\"239.1.0.0/16\"]", 8, "only single groups"),
        ("hpim = false", "join-groups = [\"232.1.1.1\"]", 8, "is source-specific"),
        ("[timers]", "[[rule]]\n[timers]", 2, "does nothing"),
        ("[timers]", "[[rule]]\nprotect = 'merge'\n[timers]", 2, "needs numbered packets"),
        ("[timers]", "[[rule]]\nprotect = 'both'\n[timers]", 3, "one of standby, merge"),
        ("[timers]", "[[rule]]\nmax-skew = '5ms'\n[timers]", 2, "only with `protect`"),
        ("[timers]", "[[rule]]\nprotect = 'standby'\nmax-skew = 10\n[timers]", 4, "and 1s"),
        ("[timers]", "[[rule]]\nmax-rate = \"5 MB/s\"\n[timers]", 3, "is no rate"),
        ("[timers]", "[[rule]]\ngroups = []\naction = \"deny\"\n[timers]", 2, "matches nothing"),
        ("[timers]", "[[rule]]\nto = [\"eth9\"]\naction = \"deny\"\n[timers]", 2, "names `eth9`"),
        ("[timers]", "[[rule]]\nto = [\"eth0\"]\nset-ttl = 2\n[timers]", 2, "only with action"),
        ("hpim = false", "hpim = no", 8, "write hpim = false"),
        ("[timers]", "[metrics]\nlisten = 9713\n[timers]", 3, "write listen = \"127.0.0.1:9713\""),
        (
            "[[interface]]",
            "[interface.eth0]",
            5,
            "write [[interface]], and below it name = \"eth0\"",
        ),
        ("[timers]", "version = 2\n[timers]", 2, "knows only 1"),
    ] {
        let error = hpim("check", SAMPLE.replace(from, to).as_bytes()).unwrap_err();
        assert!(
            error.starts_with(&format!("hpim: FILE, line {line}: ")) && error.contains(hint),
            "{to}: {error}"
        );
        assert!(error.lines().count() == 1 && !error.contains("hush"), "{error}");
    }
    assert!(
        hpim("check", b"[[interface]]\nname = \"caf\xe9\"")
            .unwrap_err()
            .contains("line 2: this is not UTF-8")
    );
    assert!(hpim("check", b"").unwrap_err().contains("no interface is named"));
    assert!(hpim("check", &vec![b'#'; 17 << 20]).unwrap_err().contains("limit of 16 MiB"));
}

/// Loads a main file with these further ones, and gives the whole as TOML.
fn with_files(files: &[(&str, &str)]) -> Result<String, String> {
    let main = "include = ['conf.d/*.toml']\n[[interface]]\nname = 'eth0'\nhpim = false\nboundary = ['239.1.0.0/16']\n";
    in_folder(main.as_bytes(), |path| {
        let folder = path.with_file_name("conf.d");
        files.iter().for_each(|(name, text)| fs::write(folder.join(name), text).unwrap());
        let place = format!("{}/", path.parent().unwrap().display());
        let config = Config::load(path, Secrets::Required)
            .map_err(|error| format!("{error:#}").replace(&place, ""))?;
        Ok(toml::to_string(&config).unwrap())
    })
}

#[test]
fn further_files_add_up_in_the_order_of_their_names() {
    let text = with_files(&[
        ("b.toml", "[[rule]]\nset-ttl = 9\n[[interface]]\nname = 'eth0'\nhpim = false\nboundary = ['239.2.0.0/16']"),
        ("a.toml", "[[rule]]\nset-ttl = 8"),
        (".hidden.toml", "not TOML"),
        ("old.toml.bak", "not TOML"),
    ])
    .unwrap();
    assert!(text.contains(r#"boundary = ["239.1.0.0/16", "239.2.0.0/16"]"#), "{text}");
    assert!(text.find("set-ttl = 8").unwrap() < text.find("set-ttl = 9").unwrap());
    assert_eq!(text.matches("[[interface]]").count(), 1);
}

#[test]
fn a_mistake_in_a_further_file_names_that_file() {
    for (text, words) in [
        (
            "[[interface]]\nname = 'eth0'\nhpim = true",
            "line 3: `hpim` has another value in hpim.toml, line 4",
        ),
        ("\n[timers]\nhello = 'soon'", "line 3: "),
        ("\n[timers", "line 2: "),
        ("include = ['a.toml']", "line 1: only the main file may include others"),
    ] {
        let error = with_files(&[("a.toml", text)]).unwrap_err();
        assert!(error.starts_with(&format!("conf.d/a.toml, {words}")), "{error}");
    }
}

#[test]
fn a_huge_file_is_refused_before_it_is_parsed() {
    for (text, what) in [
        (format!("a = [{}]", "1,".repeat(1_100_000)), "2000000 words"),
        ("[[interface]]\n".repeat(80_000), "150000 tables"),
        ("a.b.c = {}\n".repeat(60_000), "150000 tables"),
    ] {
        let error = hpim("check", text.as_bytes()).unwrap_err();
        assert!(error.contains("too large") && error.contains(what), "{error}");
    }
}

#[test]
fn ten_thousand_full_rules_load() {
    let rule = r#"
        [[rule]] # One for each customer.
        sources = ["10.0.0.0/8", "172.16.0.0/12", "fd00::/8"]
        groups = ["239.1.0.0/16", "239.2.0.0/16", "ff05::/16"]
        from = ["eth0"]
        to = ["eth0", "v*"]
        action = "allow"
    "#;
    let text = format!("{SAMPLE}{}", rule.repeat(10_000));
    assert_eq!(hpim("check", text.as_bytes()).unwrap(), "FILE is valid\n");
}

#[test]
fn keys_share_one_limit_for_their_secrets() {
    let load = |count: usize| {
        let keys = "{ id = 1, algorithm = \"md5\", secret-file = \"key\" },".repeat(count);
        in_folder(format!("[[interface]]\nname = \"a\"\nkeys = [{keys}]").as_bytes(), |path| {
            fs::write(path.with_file_name("key"), vec![b'x'; 1 << 20]).unwrap();
            Config::load(path, Secrets::Required).map(drop).map_err(|error| error.to_string())
        })
    };
    assert_eq!(load(16), Ok(()));
    assert!(load(17).unwrap_err().ends_with("the secrets of all keys together exceed 16 MiB"));
}

#[test]
fn what_can_hardly_be_meant_gets_a_warning() {
    let warnings = |text: &str| {
        let config =
            in_folder(text.as_bytes(), |path| Config::load(path, Secrets::Required).unwrap());
        Vec::from_iter(hpim_controller::config::warnings(&config))
    };
    assert_eq!(warnings(SAMPLE), [""; 0]);
    for (from, to, words) in [
        ("eth0", "eth1,eth2", "taken as one name"),
        ("eth0", "eth[0-3]", "only * and ?"),
        ("eth0", "lo", "is the loopback"),
        ("hpim = false", "boundary = [\"ff05::/16\"]", "ff05::a is never sent"),
        ("hpim = false", "allowed-groups = [\"ff05::/16\"]", "232.1.1.1 is never sent"),
    ] {
        let found = warnings(&SAMPLE.replace(from, to));
        assert!(found.len() == 1 && found[0].contains(words), "{found:?}");
    }
    let one_key = "HPIM-DM: {Interfaces: {eth0: {ipv4: {enabled: true, security: {key: x}}, ipv6: {enabled: true}}}}";
    assert!(hpim("import", one_key.as_bytes()).unwrap().contains("only ipv4 had a key"));
}

#[test]
fn an_exact_name_outranks_a_pattern() {
    let text = "[[interface]]\nname = \"wg*\"\nhpim = false\n[[interface]]\nname = \"wg1\"";
    let config = in_folder(text.as_bytes(), |path| Config::load(path, Secrets::Required).unwrap());
    assert_eq!(
        ["wg0", "wg1", "eth0"].map(|name| config.interface(name).map(|i| i.hpim.0)),
        [Some(false), Some(true), None]
    );
}

#[test]
fn import_converts_what_it_can_and_lists_the_rest() {
    let yaml = "
MulticastVRF: 0
UnicastVRF: 10
HPIM-DM:
  DefaultTimers: {HELLO_PERIOD: 5, INITIAL_FLOOD_TIME: 15}
  Settings: {INITIAL_FLOOD_ENABLED: no}
  Interfaces:
    eth0:
      ipv4: {enabled: true, security: {identifier: 0, algorithm: sha1, key: hush}}
      ipv6: {enabled: True, security: {identifier: 0, algorithm: sha1, key: hush}}
IGMP:
  Settings: {QUERY_INTERVAL: 60, ROBUSTNESS_VARIABLE: 3, LAST_MEMBER_QUERY_INTERVAL: 0.5}
  Interfaces: {eth1: {enabled: true}, eth2: {enabled: false}}
MLD:
  Settings: {QUERY_RESPONSE_INTERVAL: 4, LAST_LISTENER_QUERY_INTERVAL: 2, STARTUP_QUERY_COUNT: 3}
";
    let toml = r#"route-table = 10

[timers]
hello = "5s"
query-interval = "60s"
query-response = "4s"
last-member = "0.5s"
robustness = 3

[[interface]]
name = "eth0"
membership = false
initial-flood = false
keys = [{ id = 0, algorithm = "sha1", secret-file = "/etc/hpim/eth0-ipv4.key" }]

[[interface]]
name = "eth1"
hpim = false
initial-flood = false

# MLD.Settings.LAST_LISTENER_QUERY_INTERVAL differs from IGMP's, which now serves both.
# Write HPIM-DM.Interfaces.eth0.ipv4.security.key into /etc/hpim/eth0-ipv4.key.
# eth1: `membership` was on for one family, and now is for each that has an address.
# eth2 is left out: nothing is enabled on it.
# HPIM-DM.DefaultTimers.INITIAL_FLOOD_TIME has no counterpart.
# MLD.Settings.STARTUP_QUERY_COUNT has no counterpart.
# MulticastVRF has no counterpart.
"#;
    assert_eq!(hpim("import", yaml.as_bytes()).unwrap(), toml);
    assert!(
        hpim("import", yaml.replace("key: hush", "key: a#b").as_bytes())
            .unwrap()
            .contains("keys = ")
    );
    for (bad, why) in [
        (yaml.replace("sha1", "rot13"), "one of md5"),
        (yaml.replace("INTERVAL: 4", "INTERVAL: 60"), "shorter than QUERY_INTERVAL"),
        ("a: [".into(), "not valid YAML"),
        (SAMPLE.into(), "hpim: FILE: "),
    ] {
        assert!(hpim("import", bad.as_bytes()).unwrap_err().contains(why));
    }
}

fn workspace_file(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

#[test]
fn the_packaged_configuration_shows_the_true_defaults_and_the_manuals_name_every_key() {
    let text = fs::read_to_string(workspace_file("deploy/hpim.toml")).unwrap();
    let uncommented = |which: fn(&str) -> bool| {
        text.lines()
            .map(|line| {
                format!("{}\n", line.strip_prefix('#').filter(|rest| which(rest)).unwrap_or(line))
            })
            .collect::<String>()
    };
    assert_eq!(read(uncommented(|rest| !rest.starts_with(' ')).as_bytes()), read(text.as_bytes()));

    let everything = uncommented(|rest| rest.contains(" = ") || rest.starts_with(" ["))
        .replace("/etc/hpim/uplink.key", "key");
    let all_keys = read(everything.as_bytes());
    for manual in ["deploy/hpim.toml.5", "docs/configuration.md"] {
        let manual = fs::read_to_string(workspace_file(manual)).unwrap();
        all_keys
            .lines()
            .filter_map(|line| line.split_once(" = "))
            .for_each(|(key, _)| assert!(manual.contains(key), "{key}"));
    }
}

#[test]
fn every_example_in_the_manual_is_valid() {
    let pages = fs::read_dir(workspace_file("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .chain([workspace_file("README.md")]);
    let (mut configurations, mut commands) = (0, 0);
    for page in pages.filter(|page| page.extension().is_some_and(|extension| extension == "md")) {
        let text = fs::read_to_string(&page).unwrap();
        for (language, body) in
            text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
        {
            if language == "toml" {
                let local = body
                    .replace("/etc/hpim/eth0.key", "key")
                    .replace("/etc/hpim/eth0-new.key", "key");
                assert_eq!(
                    hpim("check", local.as_bytes()),
                    Ok("FILE is valid\n".into()),
                    "{}",
                    page.display()
                );
                configurations += 1;
            }
            let lines = body.lines().map(|line| {
                line.trim_start_matches("$ ")
                    .trim_start_matches("sudo ")
                    .replace("cargo xtask run --", "hpim run")
            });
            for line in lines.filter(|line| line.starts_with("hpim ") && language == "sh") {
                let words = line.split(['#', '|', '>']).next().unwrap().split_whitespace();
                assert!(
                    hpim_controller::cli::Cli::try_parse_from(words).is_ok(),
                    "{}: {line}",
                    page.display()
                );
                commands += 1;
            }
        }
        for target in text
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split([')', '#']).next())
            .filter(|target| !target.contains("://"))
        {
            assert!(
                page.with_file_name(target).exists() || target.is_empty(),
                "{}: {target}",
                page.display()
            );
        }
    }
    assert!(configurations >= 4 && commands >= 10);
}
