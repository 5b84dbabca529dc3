//! The times for which a tree waits. No loop is kept out by one of them, unless a neighbor lacks the
//! handover extension or does not answer.

use std::time::Duration;

/// For a neighbor that does not say when it has stopped, and for the next packet of a running flow.
pub const GRACE: Duration = Duration::from_millis(50);
/// Between two looks at where a flow arrives.
pub const LOOK: Duration = Duration::from_millis(100);
/// For news that should come. After this, the packets alone decide.
pub const PATIENCE: Duration = Duration::from_secs(2);
