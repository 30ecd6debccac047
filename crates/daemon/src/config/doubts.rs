//! What is valid, but is most likely not what the operator meant.

use super::{Backend, Config};
use crate::document::Problems;

impl Config {
    pub fn doubts(&self) -> Problems {
        let mut doubts = Problems::default();
        for (index, vrf) in self.vrfs.iter().enumerate() {
            let place = format!("vrf[{index}]");
            if self.locators.is_empty() {
                doubts.add(
                    &place,
                    "with no locator, this VRF gets no SID and advertises nothing",
                    "add a [[locator]]",
                );
            }
            if vrf.imports().is_empty() && vrf.exports().is_empty() {
                doubts.add(
                    place,
                    "with no route targets, this VRF exchanges no routes",
                    "add `route-targets`",
                );
            }
        }
        for (index, route) in
            self.routes.iter().enumerate().filter(|_| self.backend() != Backend::None)
        {
            let Some(via) = route.via.filter(|_| route.interface.is_none()) else { continue };
            // An interface without addresses in the file is meant to have them from the host.
            let mut interfaces =
                self.interfaces.iter().filter(|interface| interface.vrf == route.vrf);
            if !interfaces
                .any(|i| i.addresses.is_empty() || i.addresses.iter().any(|own| own.contains(&via)))
            {
                let fix = "correct it, or list the [[interface]] that leads there";
                doubts.add(
                    format!("route[{index}].via"),
                    "this gateway is on none of the listed networks",
                    fix,
                );
            }
        }
        for (index, neighbor) in self.neighbors.iter().enumerate() {
            let has_filter = neighbor.import_filter.is_some() || neighbor.export_filter.is_some();
            if neighbor.asn != self.bgp.asn && neighbor.vrf.is_none() && !has_filter {
                let cause = "an eBGP neighbor without filters exchanges no routes (RFC 8212)";
                doubts.add(
                    format!("neighbor[{index}]"),
                    cause,
                    "set import-filter and export-filter, to \"all\" for example",
                );
            }
        }
        doubts
    }
}
