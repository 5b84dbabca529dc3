//! Running a script on a Debian kernel under QEMU, with this machine's files beneath an overlay.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use hpim_lab::target_dir;

use crate::apt;
use crate::shell::Run;

/// How much longer tests wait, and how much slower they send.
const SLOWNESS: u32 = 8;
const LONGEST_RUN: &str = "150m";
const VERDICT: &str = "emulated run ended with status";
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];

pub fn run(series: &str, script: &str) -> Result<()> {
    apt::install(
        &["qemu-system-x86", "busybox-static", "kmod", "xz-utils"],
        "to boot another kernel",
    )?;
    let root = target_dir().join("kernels").join(series);
    if !root.join("boot").exists() {
        apt::unpack(&apt::kernel_package(series)?, &root, "to boot it")?;
    }
    let release = fs::read_dir(root.join("lib/modules"))?
        .next()
        .context("the kernel has no modules")??
        .file_name();
    let release = release.to_string_lossy();
    let initramfs = make_initramfs(&root, &release, script)?;

    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", LONGEST_RUN, "qemu-system-x86_64"]);
    qemu.args(
        "-accel tcg -cpu max -smp 2 -m 6G -nographic -no-reboot -nic none -monitor none".split(' '),
    );
    qemu.args([
        "-virtfs",
        "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
    ]);
    qemu.args([
        "-append",
        "console=ttyS0 quiet loglevel=2 panic=-1 mitigations=off init_on_alloc=0",
    ]);
    qemu.arg("-kernel")
        .arg(root.join(format!("boot/vmlinuz-{release}")))
        .arg("-initrd")
        .arg(initramfs);
    let mut child = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let (mut booted, mut passed) = (false, false);
    for line in BufReader::new(child.stdout.take().context("no console")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_string();
        // The firmware's lines would clear the terminal.
        booted |= line.contains("Linux") || line.contains("panic");
        if booted {
            println!("{}", line.rsplit('\u{1b}').next().unwrap_or_default());
        }
        passed |= line.ends_with(&format!("{VERDICT} 0"));
    }
    child.wait()?;
    ensure!(passed, "the run on Linux {release} failed, or gave no verdict");
    Ok(())
}

fn make_initramfs(root: &Path, release: &str, script: &str) -> Result<PathBuf> {
    if !root.join(format!("lib/modules/{release}/modules.dep")).exists() {
        Command::new("/sbin/depmod").arg("-b").arg(root).arg(release).run()?;
    }
    let stage = root.join("initramfs");
    _ = fs::remove_dir_all(&stage);
    fs::create_dir_all(&stage)?;
    fs::copy("/bin/busybox", stage.join("busybox"))?;
    let mut modprobe = Command::new("/sbin/modprobe");
    let needed = modprobe
        .args(["--show-depends", "--all", "-S", release, "-d"])
        .arg(root)
        .args(BOOT_MODULES)
        .read()?;
    let mut loads = String::new();
    for module in needed
        .lines()
        .filter_map(|line| line.strip_prefix("insmod "))
        .map(|path| Path::new(path.trim()))
    {
        let name = module.file_prefix().context("a module without a name")?.to_string_lossy();
        if !stage.join(&*name).exists() {
            // With `-f`, what is not compressed is copied.
            Command::new("xz")
                .arg("-dcf")
                .arg(module)
                .stdout(fs::File::create(stage.join(&*name))?)
                .run()?;
            loads += &format!("/busybox insmod /{name}\n");
        }
    }
    let (root_text, target) = (root.display(), target_dir());
    let init = format!(
        "#!/busybox sh
{loads}/busybox mkdir /host /changes /new
/busybox mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=512000 host /host
/busybox mount -t tmpfs changes /changes
/busybox mkdir /changes/upper /changes/work
/busybox mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new
/busybox cp /script /new/script
exec /busybox switch_root /new /bin/sh /script
"
    );
    let script = format!(
        "export PATH=/usr/sbin:/usr/bin:/sbin:/bin HPIM_SLOWNESS={SLOWNESS} TERM=dumb CARGO_TARGET_DIR='{}'
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
mkdir -p /lib/modules /dev/shm; ln -sfn '{root_text}/lib/modules/{release}' /lib/modules/{release}
modprobe -a tun veth bridge sch_ingress cls_bpf
ulimit -n 65536; echo; uname -sr
({script})
echo \"{VERDICT} $?\"
/bin/busybox poweroff -f
",
        target.display()
    );
    fs::write(stage.join("script"), script)?;
    fs::write(stage.join("init"), init)?;
    fs::set_permissions(stage.join("init"), fs::Permissions::from_mode(0o755))?;
    let archive = root.join("initramfs.cpio");
    let mut pack = Command::new("sh");
    pack.args(["-c", "find . | busybox cpio -o -H newc 2>/dev/null"])
        .current_dir(stage)
        .stdout(fs::File::create(&archive)?)
        .run()?;
    Ok(archive)
}
