//! What each release offered to its users is still there.

use super::*;

#[test]
fn the_released_files_commands_json_keys_and_metrics_still_work() {
    for &release in Release::ALL {
        let (promised, kept) = (promises::of(release), promises::kept_by(&binary(), release));
        let broken = Vec::from_iter(promised.difference(&kept));
        assert!(
            !promised.is_empty() && broken.is_empty(),
            "no longer as in {release}: {broken:#?}"
        );
    }
}
