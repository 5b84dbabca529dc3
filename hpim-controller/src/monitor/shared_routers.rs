//! The routers that lie on both of two paths to a source.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hpim_proto::InterfaceId;

/// For a first and a second input, the routers' names.
type ByInputs = BTreeMap<[InterfaceId; 2], Vec<String>>;

#[derive(Default)]
pub struct SharedRouters(BTreeMap<IpAddr, ByInputs>);

impl SharedRouters {
    /// None if that is not known.
    pub fn between(&self, source: IpAddr, inputs: [InterfaceId; 2]) -> Option<&[String]> {
        Some(self.0.get(&source)?.get(&inputs)?)
    }

    pub fn replace(&mut self, source: IpAddr, found: ByInputs) {
        self.0.remove(&source);
        self.0.extend((!found.is_empty()).then_some((source, found)));
    }
}
