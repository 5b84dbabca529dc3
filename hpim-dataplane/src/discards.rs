//! The frames that the kernel or a driver discards after XDP has redirected them.
//!
//! Programs on two tracepoints count them. A tracepoint's program cannot be swapped in one step, so
//! a restart keeps the earlier controller's, and nothing is missed or counted twice.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use aya::EbpfLoader;
use aya::maps::MapData;
use aya::programs::RawTracePoint;
use aya::programs::links::FdLink;
use hpim_linux::InterfaceIndex;
use tracing::{debug, warn};

use crate::btf::KernelTypes;
use crate::pins::{self, Pins};
use crate::report::DropCount;
use crate::{object, stored_maps, sys};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/discards.o"));

struct Counter {
    tracepoint: &'static str,
    program: &'static str,
    map: &'static str,
    /// The kind, the reason and its meaning.
    description: Description,
}

type Description = (&'static str, &'static str, &'static str);

const COUNTERS: [Counter; 2] = [
    Counter {
        tracepoint: "xdp_devmap_xmit",
        program: "hpim_unsent",
        map: "UNSENT",
        description: (
            "device",
            "xdp_send_failed",
            "the driver did not send a copy from XDP; its ring may have been full",
        ),
    },
    Counter {
        tracepoint: "xdp_redirect_err",
        program: "hpim_unredirected",
        map: "UNREDIRECTED",
        description: (
            "device",
            "xdp_redirect_failed",
            "the kernel could not pass a packet from XDP on this input to all of its outputs",
        ),
    },
];

impl Counter {
    fn map_pin(&self, pins: &Pins) -> PathBuf {
        pins.layout().join(self.map)
    }

    fn attachment_pin(&self, pins: &Pins) -> PathBuf {
        pins.attachments().join(self.tracepoint)
    }
}

struct Counting {
    description: Description,
    counts: MapData,
    /// Held only where no pin holds it.
    _attachment: Option<FdLink>,
}

/// The loop has one copy to read, and the worker that attaches programs has another.
#[derive(Clone, Default)]
pub struct Discards {
    /// Empty if the kernel cannot count.
    counting: Arc<OnceLock<Vec<Counting>>>,
}

impl Discards {
    /// Takes over an earlier controller's counting, if there is any.
    pub(super) fn open(pins: Option<&Pins>) -> Self {
        let inherit = |counter: &Counter| {
            let pins = pins.filter(|pins| counter.attachment_pin(pins).exists())?;
            let counts = MapData::from_pin(counter.map_pin(pins)).ok()?;
            Some(Counting { description: counter.description, counts, _attachment: None })
        };
        let inherited: Option<Vec<_>> = COUNTERS.iter().map(inherit).collect();
        Self { counting: Arc::new(inherited.map(OnceLock::from).unwrap_or_default()) }
    }

    /// To be called before an interface gets an XDP program. The first call waits for the verifier.
    pub(super) fn start(&self, pins: Option<&Pins>) {
        self.counting.get_or_init(|| {
            attach(pins).unwrap_or_else(|error| {
                debug!("{error:#}");
                // The verifier's log may follow.
                let error = format!("{error:#}");
                let why = error.lines().next().and_then(|line| line.split(". Verifier").next());
                warn!(
                    "`hpim show drops` will lack the copies that drivers discard after XDP: {}",
                    why.unwrap_or_default()
                );
                Vec::new()
            })
        });
    }

    /// Each count that is not zero, with its device. That need not be an interface, and may be gone.
    pub fn counts(&self) -> Vec<DropCount> {
        let mut all = Vec::new();
        for Counting { description, counts, .. } in self.counting.get().into_iter().flatten() {
            // It fails only on a map of another shape, which has nothing to tell.
            _ = sys::read_hash_map(counts, |index, packets| {
                let (interface, (kind, reason, meaning)) = (InterfaceIndex(index), *description);
                all.push(DropCount { interface, kind, reason, meaning, packets });
            });
        }
        all.sort_unstable();
        all
    }
}

fn attach(pins: Option<&Pins>) -> Result<Vec<Counting>> {
    let settings = settings()?;
    let mut loader = EbpfLoader::new();
    loader.btf(None);
    for (name, value) in &settings {
        loader.override_global(name, value, true);
    }
    for (counter, pins) in COUNTERS.iter().filter_map(|counter| Some((counter, pins?))) {
        // If the map's pin is lost, an earlier program would go on counting where nobody can read it.
        if !counter.map_pin(pins).exists() {
            pins::remove_attachment(&counter.attachment_pin(pins));
        }
        loader.map_pin_path(counter.map, counter.map_pin(pins));
    }
    let mut ebpf = loader.load(OBJECT)?;
    let start = |counter: &Counter| {
        let (counts, description) = (object::map(&ebpf, counter.map)?, counter.description);
        let pin = pins.map(|pins| counter.attachment_pin(pins));
        if pin.as_ref().is_some_and(|pin| pin.exists()) {
            return Ok(Counting { description, counts, _attachment: None });
        }
        let program =
            ebpf.program_mut(counter.program).context("the eBPF object lacks a program")?;
        let program: &mut RawTracePoint = program.try_into()?;
        program.load().context("the kernel refuses the program, as it does in lockdown")?;
        let attached = program.attach(counter.tracepoint)?;
        let attachment = FdLink::from(program.take_link(attached)?);
        let _attachment = match pin {
            Some(pin) => attachment.pin(pin).map(|_| None)?,
            None => Some(attachment),
        };
        Ok(Counting { description, counts, _attachment })
    };
    COUNTERS.iter().map(start).collect()
}

/// What the programs need in order to tell a device's index and its namespace.
fn settings() -> Result<[(&'static str, u64); 4]> {
    let types = KernelTypes::read()?;
    Ok([
        ("NAMESPACE", stored_maps::namespace()?),
        ("INDEX_OFFSET", types.offset("net_device", "ifindex")?),
        ("NET_OFFSET", types.offset("net_device", "nd_net")?),
        ("INODE_OFFSET", types.offset("net", "ns")? + types.offset("ns_common", "inum")?),
    ])
}
