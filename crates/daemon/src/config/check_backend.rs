//! Validation of what the configuration asks of its backend.

use std::collections::BTreeSet;

use sidway_fib::{BEHAVIORS, Capabilities, UpperLayer};
use sidway_linux::Kernel;
use sidway_services::{ServiceName, SidMode, SidPlan};
use sidway_wire::Behavior;

use super::{Backend, Check, Config};
use crate::document::Problems;

impl Backend {
    /// As far as that is known without starting it.
    pub(super) fn supported(self) -> Capabilities {
        if self == Self::Kernel { Kernel::supported() } else { Capabilities::default() }
    }
}

impl Config {
    /// What it asks for that a dataplane, which has said what it can do, does not have.
    pub(crate) fn unserved(&self, capabilities: &Capabilities) -> BTreeSet<String> {
        let mut check = Check { config: self, problems: Problems::default() };
        check.behaviors(capabilities);
        check.problems.0.into_iter().map(|problem| problem.cause).collect()
    }
}

impl Check<'_> {
    /// What is no behaviour, and that only the userspace engine has.
    pub(super) fn engine_features(&mut self) {
        let config = self.config;
        if config.backend() != Backend::Kernel {
            return;
        }
        let domain = &config.srv6;
        let settings = [
            ("hmac.keys", "HMAC", !domain.hmac.keys.is_empty()),
            ("trusted-sources", "a filter of sources", !domain.trusted_sources.is_empty()),
            ("generalized", "the Generalized SRH", domain.generalized),
            ("upper-layers", "UDP at a SID", domain.upper_layers.contains(&UpperLayer::Udp)),
        ];
        let settings = settings.into_iter().filter(|(.., is_set)| *is_set);
        let mut needs: Vec<_> =
            settings.map(|(key, name, _)| (format!("srv6.{key}"), name)).collect();
        needs.extend((0..config.labels.len()).map(|i| (format!("label[{i}].label"), "MPLS")));
        let tagged = config.policies.iter().enumerate().filter(|(_, policy)| policy.tag > Some(0));
        needs.extend(tagged.map(|(i, _)| (format!("sr-policy[{i}].tag"), "tags")));
        let sets = config.sids.iter().enumerate().filter(|(_, sid)| sid.adjacencies.len() > 1);
        needs.extend(sets.map(|(i, _)| (format!("sid[{i}].adjacencies"), "End.X over a set")));
        needs.into_iter().for_each(|(place, name)| self.lacking(place, name));
    }

    fn lacking(&mut self, place: String, name: &str) {
        let cause = format!("the {} backend cannot do {name}", self.config.backend());
        self.problems.add(place, cause, "do without it, or use the userspace backend");
    }

    pub(super) fn behaviors(&mut self, capabilities: &Capabilities) {
        let (config, mut needs) = (self.config, Vec::new());
        let vrfs = config.vrfs.iter().enumerate().map(|(i, v)| (format!("vrf[{i}]"), v.sid_plan()));
        let global = config.global.srv6.then(|| ("global".to_owned(), config.global.sid_plan()));
        for (place, plan) in vrfs.chain(global) {
            needs.extend(service_behaviors(plan).map(|needed| (place.clone(), needed.to_string())));
        }
        for (index, sid) in config.sids.iter().enumerate().filter(|(_, s)| s.kind().is_some()) {
            needs.push((format!("sid[{index}].behavior"), sid.behavior.to_string()));
            let flavors =
                sid.flavors.iter().filter(|f| !sid.is_service() || f.compression().is_none());
            for flavor in flavors.map(|flavor| flavor.to_string().to_uppercase()) {
                let name = format!("{} with {flavor}", sid.behavior);
                needs.push((format!("sid[{index}].flavors"), name));
            }
        }
        for (index, policy) in config.policies.iter().enumerate() {
            if policy.binding_sid.is_some() && policy.applies_to(config.bgp.router_id) {
                let behavior = policy.binding_behavior.unwrap_or(Behavior::END_B6_ENCAPS);
                let known = sidway_services::binding_encapsulation(behavior).map(|_| behavior);
                let place = format!("sr-policy[{index}].binding-sid");
                needs.extend(known.map(|behavior| (place, behavior.to_string())));
            }
        }
        self.ethernet_services(capabilities);
        for (place, name) in needs {
            if !BEHAVIORS.contains(&name.as_str()) {
                let fix = r#""psp", "usp" and "usd" are for End, End.X and End.T"#;
                self.problems.add(place, format!("{name} is not supported"), fix);
            } else if !capabilities.behaviors.contains(&name) {
                self.lacking(place, &name);
            }
        }
    }

    /// Type 5 needs nothing beyond a VRF's SIDs.
    fn ethernet_services(&mut self, capabilities: &Capabilities) {
        let (config, circuits) = (self.config, self.config.circuits());
        let bridges = config.bridges.iter().enumerate().map(|(index, bridge)| {
            ("bridge", index, &bridge.name, &[Behavior::END_DT2U, Behavior::END_DT2M][..])
        });
        let wires = config.pseudowires.iter().enumerate().map(|(index, wire)| {
            let count = circuits.get(&ServiceName::Pseudowire(&wire.name)).map_or(0, Vec::len);
            let needed = if count > 1 { &[Behavior::END_DX2V] } else { &[Behavior::END_DX2] };
            ("pseudowire", index, &wire.name, &needed[..])
        });
        for (kind, index, name, needed) in bridges.chain(wires) {
            let mut needed = needed.iter().map(Behavior::to_string);
            if let Some(lacking) = needed.find(|name| !capabilities.behaviors.contains(name)) {
                let backend = config.backend();
                self.problems.add(
                    format!("{kind}[{index}].name"),
                    format!(
                        "the {backend} backend cannot do {lacking}, which the {kind} {name:?} needs"
                    ),
                    "do without it, or use the userspace backend",
                );
            }
        }
    }
}

fn service_behaviors(plan: SidPlan<'_>) -> impl Iterator<Item = Behavior> {
    let tables: &[_] = match plan.has_one_sid() {
        true => &[Behavior::END_DT46],
        false => &[Behavior::END_DT4, Behavior::END_DT6],
    };
    let per_ce =
        (plan.mode == Some(SidMode::PerCe)).then_some([Behavior::END_DX4, Behavior::END_DX6]);
    tables.iter().copied().chain(per_ce.into_iter().flatten())
}
