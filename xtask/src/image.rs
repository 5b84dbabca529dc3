//! An OCI image of hpim and the libraries that it loads, made without a container engine.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use hpim_lab::target_dir;
use serde_json::{Value, json};

use crate::setup;
use crate::shell::Run;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// With these, the same files give the same archive.
const TAR: [&str; 5] =
    ["--create", "--sort=name", "--mtime=@0", "--owner=root:0", "--group=root:0"];

pub fn build() -> Result<PathBuf> {
    setup::build()?;
    let folder = target_dir().join("image");
    _ = fs::remove_dir_all(&folder);
    let (root, layout, layer) = (folder.join("root"), folder.join("layout"), folder.join("layer"));
    fill(&root)?;
    tar(&root, &layer)?;
    let unpacked_digest = digest(&layer)?;
    Command::new("gzip").arg("-9n").arg(&layer).run()?;
    let layer = add_blob(&layout, "layer.v1.tar+gzip", &fs::read(layer.with_extension("gz"))?)?;
    let config = config(&unpacked_digest).to_string();
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": media_type("manifest.v1+json"),
        "config": add_blob(&layout, "config.v1+json", config.as_bytes())?,
        "layers": [layer],
    });
    let mut manifest = add_blob(&layout, "manifest.v1+json", manifest.to_string().as_bytes())?;
    manifest["annotations"] =
        json!({ "org.opencontainers.image.ref.name": format!("hpim:{VERSION}") });
    fs::write(
        layout.join("index.json"),
        json!({ "schemaVersion": 2, "manifests": [manifest] }).to_string(),
    )?;
    fs::write(layout.join("oci-layout"), json!({ "imageLayoutVersion": "1.0.0" }).to_string())?;
    let archive = folder.join(format!("hpim-{VERSION}.tar"));
    tar(&layout, &archive).map(|()| archive)
}

fn fill(root: &Path) -> Result<()> {
    let (built, installed) = (target_dir().join("release/hpim"), root.join("usr/bin/hpim"));
    for folder in ["usr/bin", "etc/hpim", "run/hpim", "var/lib/hpim"] {
        fs::create_dir_all(root.join(folder))?;
    }
    Command::new("strip").arg("-o").arg(installed).arg(&built).run()?;
    let libraries = Command::new("ldd").arg(&built).read()?;
    for library in libraries.split_whitespace().filter_map(|word| word.strip_prefix('/')) {
        fs::create_dir_all(root.join(library).parent().context("a library without a folder")?)?;
        fs::copy(Path::new("/").join(library), root.join(library))?;
    }
    // A name among the peers stands for all of its addresses.
    fs::write(root.join("etc/host.conf"), "multi on\n")?;
    Ok(fs::write(root.join("etc/nsswitch.conf"), "hosts: files dns\n")?)
}

fn config(layer_digest: &str) -> Value {
    json!({
        "architecture": if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" },
        "os": "linux",
        "config": {
            "Entrypoint": ["hpim"],
            "Cmd": ["run"],
            "Env": ["PATH=/usr/bin"],
            // Forwarding goes on until the next container takes it over.
            "StopSignal": "SIGUSR2",
            "Labels": { "org.opencontainers.image.title": "hpim", "org.opencontainers.image.version": VERSION },
        },
        "rootfs": { "type": "layers", "diff_ids": [layer_digest] },
    })
}

fn media_type(kind: &str) -> String {
    format!("application/vnd.oci.image.{kind}")
}

/// Gives the blob's descriptor.
fn add_blob(layout: &Path, kind: &str, bytes: &[u8]) -> Result<Value> {
    let (blobs, nameless) = (layout.join("blobs"), layout.join("blob"));
    fs::create_dir_all(blobs.join("sha256"))?;
    fs::write(&nameless, bytes)?;
    let digest = digest(&nameless)?;
    fs::rename(nameless, blobs.join(digest.replace(':', "/")))?;
    Ok(json!({ "mediaType": media_type(kind), "digest": digest, "size": bytes.len() }))
}

fn digest(file: &Path) -> Result<String> {
    let line = Command::new("sha256sum").arg(file).read()?;
    Ok(format!("sha256:{}", line.split(' ').next().unwrap_or_default()))
}

fn tar(folder: &Path, archive: &Path) -> Result<()> {
    let mut names =
        fs::read_dir(folder)?.map(|it| Ok(it?.file_name())).collect::<Result<Vec<_>>>()?;
    names.sort();
    Command::new("tar").args(TAR).arg("--file").arg(archive).arg("-C").arg(folder).args(names).run()
}
