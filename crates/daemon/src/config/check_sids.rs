//! Validation of `[[locator]]`, and of the SIDs that VRFs and `[global]` ask for.

use std::net::{IpAddr, Ipv6Addr};

use sidway_fib::Compression;
use sidway_services::{BindingSid, Locator, SidFormat, SidMode, SidPlan, can_be_sid};

use super::Check;

impl Check<'_> {
    pub(super) fn locators(&mut self) {
        let locators = &self.config.locators;
        self.names("locator", locators.iter().map(|locator| locator.name.as_str()));
        for (index, locator) in locators.iter().enumerate() {
            let (prefix, length) = (locator.prefix, locator.prefix.prefix_len());
            let mut fault = |key: &str, cause: String, fix: String| {
                self.problems.add(format!("locator[{index}].{key}"), cause, fix)
            };
            if prefix != prefix.trunc() {
                fault(
                    "prefix",
                    format!("{prefix} has bits set beyond its length"),
                    format!("write \"{}\"", prefix.trunc()),
                );
            } else if !can_be_sid(prefix.addr()) || !(8..=120).contains(&length) {
                fault(
                    "prefix",
                    format!("{prefix} cannot be a locator"),
                    "use a routable prefix of 8 to 120 bits, such as \"fc00:0:1::/48\"".into(),
                );
            } else if let Some(other) = locators[..index]
                .iter()
                .find(|o| o.prefix.contains(&prefix) || prefix.contains(&o.prefix))
            {
                fault(
                    "prefix",
                    format!("this overlaps the locator {:?}", other.name),
                    "give each locator a prefix of its own".into(),
                );
            }
            if locator.block_bits.is_some_and(|bits| bits > length) {
                fault(
                    "block-bits",
                    format!("the block is longer than the locator's {length} bits"),
                    format!("write at most {length}"),
                );
            }
            let most = 128u8.saturating_sub(length).min(64);
            if !(1..=most).contains(&locator.function_bits) {
                let cause =
                    format!("{} function bits do not fit after a /{length}", locator.function_bits);
                fault("function-bits", cause, format!("set function-bits to between 1 and {most}"));
            }
            let lengths = locator.lengths();
            if locator.format == SidFormat::ReplaceCsid
                && !Compression::Replace.fits(lengths.block, lengths.csid())
            {
                let cause = format!("REPLACE-CSID does not work with the structure {lengths}");
                fault(
                    "format",
                    cause,
                    "choose block-bits so that node and function have 16 or 32 bits together"
                        .into(),
                );
            }
        }
        if let Some(source) = self.config.source_address() {
            let given = self.config.dataplane.source_address.is_some();
            let place = if given { "dataplane.source-address" } else { "locator[0].prefix" };
            if !can_be_sid(source) {
                self.problems.add(
                    place,
                    format!("{source} cannot be the source of routed packets"),
                    "use a global or unique local address",
                );
            }
            self.not_a_sid(place, source.into());
        }
        for (index, interface) in
            self.config.interfaces.iter().enumerate().filter(|(_, i)| i.vrf.is_none())
        {
            for (number, address) in interface.addresses.iter().enumerate() {
                self.not_a_sid(&format!("interface[{index}].addresses[{number}]"), address.addr());
            }
        }
    }

    /// In a locator, only function 0 is free for addresses.
    fn not_a_sid(&mut self, place: &str, address: IpAddr) {
        let IpAddr::V6(address) = address else { return };
        let mut locators = self.config.locators.iter();
        if let Some(locator) =
            locators.find(|l| l.prefix.contains(&address) && !l.sid(0).contains(&address))
        {
            let cause = format!("{address} lies among the SIDs of the locator {:?}", locator.name);
            let fix = format!(
                "the router's addresses, source-address included, belong in {} \
                 or outside the locator",
                locator.sid(0)
            );
            self.problems.add(place, cause, fix);
        }
    }

    pub(super) fn sids(&mut self) {
        let config = self.config;
        let vrfs = config
            .vrfs
            .iter()
            .enumerate()
            .map(|(index, vrf)| (format!("vrf[{index}]"), vrf.sid_plan()));
        let mut explicit = Vec::new();
        for (place, plan) in vrfs.chain([("global".to_owned(), config.global.sid_plan())]) {
            self.plan(&place, plan);
            for (key, sid) in
                [("sid", plan.sid), ("ipv4-sid", plan.ipv4_sid), ("ipv6-sid", plan.ipv6_sid)]
            {
                let Some(sid) = sid else { continue };
                self.explicit_sid(format!("{place}.{key}"), sid, plan.locator);
                explicit.push((format!("{place}.{key}"), sid));
            }
        }
        let bridges = config.bridges.iter().enumerate().map(|(index, bridge)| {
            (format!("bridge[{index}]"), &bridge.locator, [bridge.sid, bridge.flood_sid])
        });
        let wires = (config.pseudowires.iter().enumerate())
            .map(|(index, wire)| (format!("pseudowire[{index}]"), &wire.locator, [wire.sid, None]));
        for (place, locator, sids) in bridges.chain(wires) {
            self.locator_name(&place, locator.as_deref());
            for (key, sid) in ["sid", "flood-sid"].into_iter().zip(sids) {
                let Some(sid) = sid else { continue };
                self.explicit_sid(format!("{place}.{key}"), sid, locator.as_deref());
                explicit.push((format!("{place}.{key}"), sid));
            }
        }
        for (index, sid) in config.sids.iter().enumerate() {
            self.static_sid(&format!("sid[{index}]"), sid);
            explicit.push((format!("sid[{index}].address"), sid.address));
        }
        for (index, policy) in config.policies.iter().enumerate() {
            let Some(BindingSid::Explicit(sid)) = policy.binding_sid else { continue };
            let place = format!("sr-policy[{index}].binding-sid");
            if policy.applies_to(config.bgp.router_id) {
                self.explicit_sid(place.clone(), sid, None);
                explicit.push((place, sid));
            } else {
                self.remote_sid(place, sid);
            }
        }
        self.unique("SID", explicit);

        let global = &config.global;
        if global.sid_mode == Some(SidMode::PerCe) {
            self.problems.add(
                "global.sid-mode",
                "per-CE SIDs are for VRFs",
                "write \"per-family\" or \"per-vrf\"",
            );
        }
        let has_sid_keys = global.locator.is_some()
            || global.sid_mode.is_some()
            || global.sid.or(global.ipv4_sid).or(global.ipv6_sid).is_some();
        if has_sid_keys && !global.srv6 {
            self.problems.add(
                "global",
                "the global table has no SIDs to configure",
                "add `srv6 = true`",
            );
        }
    }

    fn locator_name(&mut self, place: &str, name: Option<&str>) {
        if let Some(name) = name {
            let known = self.config.locators.iter().map(|locator| locator.name.as_str());
            self.problems.check_name(format!("{place}.locator"), "[[locator]]", name, known);
        }
    }

    fn plan(&mut self, place: &str, plan: SidPlan<'_>) {
        self.locator_name(place, plan.locator);
        let one = plan.has_one_sid();
        let two =
            plan.ipv4_sid.or(plan.ipv6_sid).is_some() || plan.mode == Some(SidMode::PerFamily);
        if one && two {
            let key = if plan.sid.is_some() { "sid" } else { "sid-mode" };
            let fix = "use `sid` or sid-mode = \"per-vrf\" for one End.DT46, \
                       or `ipv4-sid` and `ipv6-sid` for two SIDs";
            self.problems.add(
                format!("{place}.{key}"),
                "this asks both for one SID and for one per family",
                fix,
            );
        }
    }

    pub(super) fn explicit_sid(&mut self, place: String, sid: Ipv6Addr, named: Option<&str>) {
        let example = |locator: &Locator| locator.sid(*locator.functions().start()).addr();
        let mut allowed = self
            .config
            .locators
            .iter()
            .filter(|locator| named.is_none_or(|name| locator.name == name));
        match (allowed.clone().find(|locator| locator.prefix.contains(&sid)), allowed.next()) {
            (Some(locator), _) if locator.function_of(sid).is_some() => {}
            (Some(locator), _) => {
                let cause = format!(
                    "{sid} is not a locator followed by a function of {} bits",
                    locator.function_bits
                );
                self.problems.add(
                    place,
                    cause,
                    format!(
                        "make the function non-zero and all later bits zero, as in \"{}\"",
                        example(locator)
                    ),
                );
            }
            (None, Some(locator)) => {
                self.problems.add(
                    place,
                    format!("{sid} is outside the locator"),
                    format!("use one in {}, such as \"{}\"", locator.prefix, example(locator)),
                );
            }
            (None, None) => self.problems.add(
                place,
                format!("{sid} is in no locator"),
                "add a [[locator]] that covers it",
            ),
        }
    }
}
