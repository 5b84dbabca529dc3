//! `hpim show`, `hpim why` and the metrics. Nothing here can change the router.

mod events;
mod flow_metrics;
mod groups;
mod metrics;
mod path;
mod show;
mod trees;
mod view;
mod why;

pub use events::{events, page_of_events};
pub use metrics::MetricsServer;
pub use path::{hop_report, hop_row};
pub use show::{config_answer, interface_rows, show};
pub use trees::path_reason;
pub use view::View;
pub use why::why;
