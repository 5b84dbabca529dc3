//! `hpim show`, `hpim why` and the metrics. Nothing here can change the router.

mod events;
mod flow_metrics;
mod groups;
mod interfaces;
mod metrics;
mod metrics_server;
mod path;
mod protection;
mod show;
mod silent_groups;
mod system;
mod trees;
mod view;
mod why;

pub use events::{events, page_of_events};
pub use interfaces::missing_interface_rows;
pub use metrics_server::MetricsServer;
pub use path::{hop_report, hop_row};
pub use protection::inputs_in_words;
pub use show::{config_answer, show};
pub use system::{awaited, device_rows, route_rows};
pub use trees::path_reason;
pub use view::View;
pub use why::why;
