//! `hpim show`, `hpim why` and the metrics. Nothing here can change the router.

mod groups;
mod metrics;
mod show;
mod trees;
mod view;
mod why;

pub use metrics::MetricsServer;
pub use show::{config_answer, interface_rows, show};
pub use view::View;
pub use why::why;
