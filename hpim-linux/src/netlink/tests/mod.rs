//! The pure parts on their own, and the monitors against the kernel. The latter need root.

mod churn;
mod details;
mod links;
mod table;

use std::fmt::Debug;
use std::io::Write;
use std::process::{Command, Output, Stdio};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::*;

const MAIN_TABLE: u32 = 254;

fn enter_namespace() {
    crate::testing::leave_the_machines_network();
    sysctl("ipv6/conf/default/accept_dad", "0");
    ip("link set lo up");
}

fn sysctl(name: &str, value: &str) {
    std::fs::write(format!("/proc/sys/net/{name}"), value).unwrap();
}

/// Runs `ip` commands, separated by `;`, and goes on past those that the kernel refuses.
fn try_ip(commands: &str) -> Output {
    let mut ip = Command::new("ip");
    ip.args(["-json", "-force", "-batch", "-"]);
    let mut child =
        ip.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut input, lines) = (child.stdin.take().unwrap(), commands.replace(';', "\n") + "\n");
    std::thread::spawn(move || input.write_all(lines.as_bytes()));
    child.wait_with_output().unwrap()
}

#[track_caller]
fn ip(commands: &str) -> String {
    let output = try_ip(commands);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into()
}

/// What a router would hold.
#[derive(Default)]
struct Picture {
    links: Devices,
    table: Option<Box<RouteTable>>,
    failure: Option<String>,
}

/// The two monitors, with a thread that takes in their updates.
struct Follower {
    picture: Arc<Mutex<Picture>>,
    _table: watch::Sender<u32>,
}

impl Follower {
    /// `inspect` sees each update, and the picture as it was before.
    fn start(mut inspect: impl FnMut(&Update, &Picture) -> Result<()> + Send + 'static) -> Self {
        let (table, followed) = watch::channel(MAIN_TABLE);
        let (mut updates, picture) = (follow(followed).unwrap(), Arc::<Mutex<Picture>>::default());
        let shared = Arc::downgrade(&picture);
        std::thread::spawn(move || {
            while let Some(update) = updates.blocking_recv()
                && let Some(picture) = shared.upgrade()
                && let Ok(mut picture) = picture.lock()
            {
                if let Err(error) = inspect(&update, &picture) {
                    picture.failure = Some(format!("{error:#}"));
                }
                match (update, &mut picture.table) {
                    (Update::Devices(links), _) => picture.links = links,
                    (Update::Table(new, _), table) => *table = Some(new),
                    (Update::Routes(all), Some(table)) => {
                        all.into_iter().for_each(|c| table.apply(c))
                    }
                    (Update::NextHops(next_hops), Some(table)) => table.next_hops = next_hops,
                    (Update::Failed(error), _) => picture.failure = Some(format!("{error:#}")),
                    (_, None) => {}
                }
            }
        });
        Self { picture, _table: table }
    }

    fn started() -> Self {
        let follower = Self::start(|_, _| Ok(()));
        until(|| follower.is_ready().then_some(()).ok_or("no first picture"));
        follower
    }

    /// No update is taken in while this is held.
    #[track_caller]
    fn picture(&self) -> MutexGuard<'_, Picture> {
        let picture = self.picture.lock().unwrap();
        assert_eq!(picture.failure, None);
        picture
    }

    fn is_ready(&self) -> bool {
        let picture = self.picture();
        picture.table.is_some() && !picture.links.is_empty()
    }
}

#[track_caller]
/// `HPIM_SLOWNESS` is set under emulation.
fn patience() -> Duration {
    Duration::from_secs(30) * std::env::var("HPIM_SLOWNESS").map_or(1, |it| it.parse().unwrap())
}

fn until<E: Debug>(mut attempt: impl FnMut() -> Result<(), E>) {
    let deadline = Instant::now() + patience();
    while let Err(error) = attempt() {
        assert!(Instant::now() < deadline, "gave up waiting: {error:?}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn same<T: PartialEq + Debug>(ours: T, expected: T) -> Result<(), String> {
    if ours == expected { Ok(()) } else { Err(format!("{ours:?} is not {expected:?}")) }
}
