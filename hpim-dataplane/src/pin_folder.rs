//! What can be done with a folder of pins without loading any program.

use std::path::Path;

use anyhow::{Context, Result};
use hpim_linux::InterfaceIndex;

use crate::interfaces::rivals;
use crate::pins::{self, Pins};
use crate::saved_state::{Generation, SavedState};

/// Fails if another router serves one of these interfaces, each of which comes with its name.
///
/// If `pin_dir` holds a forwarding plane, it never fails: those flows need their control plane, and
/// only attaching to that interface fails.
pub fn ensure_free<'a>(
    interfaces: impl IntoIterator<Item = (InterfaceIndex, &'a str)>,
    pin_dir: &Path,
) -> Result<()> {
    if !pins::layouts(pin_dir).is_empty() {
        return Ok(());
    }
    interfaces.into_iter().try_for_each(|(index, name)| {
        rivals::ensure_none(index).with_context(|| format!("cannot use {name}"))
    })
}

/// The generation that the last run [stored](SavedState::set_generation) in `pin_dir`.
pub fn saved_generation(pin_dir: &Path) -> Option<Generation> {
    // A folder that another router holds is not the last run's.
    SavedState::generation_in(&Pins::claim(pin_dir).ok()?)
}

/// Detaches and removes what a control plane left in `pin_dir`. Returns whether there was anything.
/// Fails while that control plane runs.
pub fn unload(pin_dir: &Path) -> Result<bool> {
    if !pin_dir.exists() {
        return Ok(false);
    }
    pins::make_folder(pin_dir)
        .with_context(|| format!("cannot unload from {}", pin_dir.display()))?;
    let pins = Pins::claim(pin_dir)?;
    let found = !pins::layouts(pin_dir).is_empty();
    pins.remove().context("cannot unload the forwarding plane")?;
    Ok(found)
}
