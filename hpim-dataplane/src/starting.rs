//! The forwarding plane before its programs are attached.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use hpim_linux::InterfaceIndex;

use crate::interfaces::InterfaceSetup;
use crate::options::Options;
use crate::plane::DataPlane;
use crate::requests::Outcome;

/// A forwarding plane whose programs are loaded, while the last run's may still be attached.
///
/// Those may read other maps, and would miss a change. So flows can be set only on the [`DataPlane`]
/// that [`Self::start`] gives.
pub struct Starting(DataPlane);

/// What [`Starting::start`] gives.
#[non_exhaustive]
pub struct Started {
    /// It has the last run's flows.
    pub plane: DataPlane,
    /// The interfaces to which the programs could not be attached.
    pub failures: BTreeMap<InterfaceIndex, anyhow::Error>,
}

impl Starting {
    /// Loads the programs, and takes over what the last run has pinned. Blocks.
    ///
    /// Fails if another process uses the folder, or if the kernel refuses a program or a map.
    pub fn open(options: &Options) -> Result<Self> {
        let mut plane = DataPlane::load(options)?;
        // The last run's maps may be smaller.
        plane.request_growth(options.flow_capacity);
        for outcome in plane.finish_requests() {
            if let Outcome::Grown(result) = outcome {
                result.with_context(|| {
                    format!("cannot make room for {} flows", options.flow_capacity)
                })?;
            }
        }
        Ok(Self(plane))
    }

    /// The interfaces on which the last run still forwards.
    pub fn inherited_interfaces(&self) -> Vec<InterfaceIndex> {
        self.0.interfaces().indexes()
    }

    /// Attaches to these interfaces and detaches from all others. The last run's flows lose no packet.
    /// Blocks, for up to some 30 ms for each interface.
    pub fn start(self, setups: BTreeMap<InterfaceIndex, InterfaceSetup>) -> Result<Started> {
        let Self(mut plane) = self;
        // Removals go first, since the new interfaces may need their places in the maps.
        for index in plane.interfaces().indexes() {
            if !setups.contains_key(&index) {
                plane.request_interface(index, None);
            }
        }
        setups.into_iter().for_each(|(index, setup)| plane.request_interface(index, Some(setup)));
        let failure = |outcome| match outcome {
            Outcome::Interface(index, Err(error)) => Some((index, error)),
            _ => None,
        };
        let failures = plane.finish_requests().into_iter().filter_map(failure).collect();
        plane.finish_upgrade()?;
        Ok(Started { plane, failures })
    }
}
