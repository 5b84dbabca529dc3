//! What joins the trees to the PIM links, neither of which knows of the other.

mod flows;
mod joins;
mod ways;

pub use flows::{divert, follow, forget, prepare, registration};
pub use joins::{joins, upstream_neighbor};
pub use ways::prefer_drawing_link;
