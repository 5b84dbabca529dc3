//! The manifest against a real API server. `etcd`, `kube-apiserver` and `kubectl` must be on the path.

use std::fs;
use std::process::Stdio;

use hpim_lab::*;

#[test]
fn the_api_server_takes_the_manifest_and_refuses_a_misspelt_one() {
    let lab = Lab::unrouted("lan: R1.eth0 H", Datapath::Auto);
    let (node, file) = (lab.node("R1"), |name: &str| lab.folder.join(name).display().to_string());
    fs::write(file("key"), node.run("openssl", &["genrsa", "2048"], "")).unwrap();
    fs::write(file("tokens"), "token,admin,1,system:masters\n").unwrap();
    let start = |program, words: String| {
        Process::spawn(node.command(program).args(words.split_whitespace()).stderr(Stdio::null()))
    };
    let _etcd = start("etcd", format!("--data-dir {}", file("etcd")));
    let _server = start(
        "kube-apiserver",
        format!(
            "--etcd-servers http://127.0.0.1:2379 --cert-dir {} --token-auth-file {} --advertise-address 10.1.1.1
            --service-account-issuer test --service-account-key-file {key} --service-account-signing-key-file {key}",
            file("certificates"),
            file("tokens"),
            key = file("key"),
        ),
    );
    let kubectl = |words: &str| {
        let mut command = node.command("kubectl");
        command.args([
            "--server",
            "https://127.0.0.1:6443",
            "--insecure-skip-tls-verify",
            "--token",
            "token",
        ]);
        let output = command.env("HOME", &lab.folder).args(words.split(' ')).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    };
    until("the API server", || kubectl("get --raw /readyz"));
    let apply = |manifest: String| {
        fs::write(file("hpim.yaml"), manifest).unwrap();
        kubectl(&format!(
            "apply --validate=strict --warnings-as-errors --filename {}",
            file("hpim.yaml")
        ))
    };
    assert_eq!(apply(daemon_set()).unwrap().matches(" created").count(), 4);
    let stored =
        kubectl(r"get configmap hpim --namespace hpim --output jsonpath={.data.hpim\.toml}");
    assert_eq!(stored.unwrap(), daemon_set_config());
    let refusal = apply(daemon_set().replace("hostNetwork", "hostNetworks")).unwrap_err();
    assert!(refusal.contains("unknown field"), "{refusal}");
}
