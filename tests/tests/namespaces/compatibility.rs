//! What the release offered to its users is still there.

use super::*;

#[test]
fn the_released_files_commands_json_keys_and_metrics_still_work() {
    let (promised, kept) = (promises::released(), promises::kept_by(&binary()));
    let broken = Vec::from_iter(promised.difference(&kept));
    assert!(!promised.is_empty() && broken.is_empty(), "no longer so: {broken:#?}");
}
