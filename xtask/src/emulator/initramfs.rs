//! What the emulated machine runs first. It mounts this machine's files, and starts the script.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use hpim_lab::{cables, target_dir, workspace};

use super::kernel::Kernel;
use super::{Architecture, BEGINNING, VERDICT};
use crate::arm64;
use crate::shell::Run;

/// How much longer tests wait, and how much slower they send, unless `HPIM_SLOWNESS` tells.
const SLOWNESS: u32 = 8;
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];

pub fn make(kernel: &Kernel, architecture: Architecture, script: &str) -> Result<PathBuf> {
    let (userland, binary) = match architecture {
        Architecture::Amd64 => ("/".into(), hpim_lab::binary()),
        Architecture::Arm64 => (arm64::userland()?, arm64::binary()),
    };
    let stage = kernel.root.join("initramfs");
    _ = fs::remove_dir_all(&stage);
    fs::create_dir_all(&stage)?;
    fs::copy(userland.join("bin/busybox"), stage.join("busybox"))?;
    let loads = stage_modules(kernel, &stage)?;
    fs::write(stage.join("script"), wrap(kernel, &binary, script))?;
    fs::write(stage.join("init"), init(&loads, &userland))?;
    fs::set_permissions(stage.join("init"), fs::Permissions::from_mode(0o755))?;
    let archive = kernel.root.join("initramfs.cpio");
    let mut pack = Command::new("sh");
    pack.args(["-c", "find . | busybox cpio -o -H newc 2>/dev/null"])
        .current_dir(stage)
        .stdout(fs::File::create(&archive)?)
        .run()?;
    Ok(archive)
}

/// Gives the commands that load them.
fn stage_modules(kernel: &Kernel, stage: &Path) -> Result<String> {
    let mut loads = String::new();
    for module in kernel.files_of(&BOOT_MODULES)? {
        let name = module.file_prefix().context("a module without a name")?.to_string_lossy();
        if !stage.join(&*name).exists() {
            // With `-f`, what is not compressed is copied.
            Command::new("xz")
                .arg("-dcf")
                .arg(&module)
                .stdout(fs::File::create(stage.join(&*name))?)
                .run()?;
            loads += &format!("/busybox insmod /{name}\n");
        }
    }
    Ok(loads)
}

fn init(loads: &str, userland: &Path) -> String {
    // Another architecture's userland lacks what was built here.
    let built = [workspace().into(), target_dir()].into_iter().filter(|_| userland != "/");
    let bind = |folder: PathBuf| {
        let folder = folder.display();
        format!(
            "/busybox mkdir -p '/new{folder}'; /busybox mount -o bind '/host{folder}' '/new{folder}'\n"
        )
    };
    let (binds, userland) = (built.map(bind).collect::<String>(), userland.display());
    format!(
        "#!/busybox sh
{loads}/busybox mkdir /host /changes /new
/busybox mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
/busybox mount -t tmpfs changes /changes
/busybox mkdir /changes/upper /changes/work
/busybox mount -t overlay -o 'lowerdir=/host{userland},upperdir=/changes/upper,workdir=/changes/work' root /new
{binds}/busybox cp /script /new/script
exec /busybox switch_root /new /bin/sh /script
"
    )
}

fn wrap(kernel: &Kernel, binary: &Path, script: &str) -> String {
    let (target, modules) = (target_dir(), kernel.modules());
    let (target, modules, binary) = (target.display(), modules.display(), binary.display());
    let slowness = std::env::var("HPIM_SLOWNESS").ok().and_then(|factor| factor.parse().ok());
    let slowness = slowness.unwrap_or(SLOWNESS);
    let (release, emulated) = (&kernel.release, cables::EMULATED);
    format!(
        "export PATH=/usr/sbin:/usr/bin:/sbin:/bin HPIM_SLOWNESS={slowness} TERM=dumb {emulated}=1
export CARGO_TARGET_DIR='{target}' HPIM_BINARY='{binary}'
mkdir -p /proc /sys /dev /run /tmp /lib/modules
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
mkdir -p /dev/shm; ln -sfn '{modules}' /lib/modules/{release}
modprobe -a tun veth bridge sch_ingress cls_bpf virtio_net vmxnet3 igb
ulimit -n 65536; echo; echo \"{BEGINNING} $(uname -srm)\"
({script})
echo \"{VERDICT} $?\"
/bin/busybox poweroff -f
"
    )
}
