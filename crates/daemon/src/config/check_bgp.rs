//! Validation of `[bgp]`, `[[neighbor]]` and `[[filter]]`.

use std::net::IpAddr;

use sidway_bgp::{Conditions, Edits, Filter, NeighborConfig, Remote, Verdict};
use sidway_wire::{Asn, Family};

use super::Check;

const LONGEST_PASSWORD: usize = 80;
const LONGEST_RESTART: u16 = 4095;
const LONGEST_PREPEND: usize = 32;

impl Check<'_> {
    pub(super) fn speaker(&mut self) {
        let bgp = &self.config.bgp;
        self.asn("bgp.asn", bgp.asn);
        if bgp.router_id.is_unspecified() {
            self.problems.add(
                "bgp.router-id",
                "the router id cannot be zero",
                "use one of the router's IPv4 addresses",
            );
        }
        if !(1..=LONGEST_RESTART).contains(&bgp.restart_time) {
            self.problems.add(
                "bgp.restart-time",
                "the restart time is out of range",
                "write 1 to 4095 seconds",
            );
        }
        let places = || {
            bgp.listen
                .iter()
                .enumerate()
                .map(|(index, address)| (format!("bgp.listen[{index}]"), address))
        };
        for (place, _) in places().filter(|(_, address)| address.port() == 0) {
            self.problems.add(
                place,
                "no neighbor could know port 0",
                "name a port, or write listen = [] to accept no connections",
            );
        }
        self.unique("address", places());
    }

    fn asn(&mut self, place: &str, asn: Asn) {
        if asn == Asn(0) || asn == Asn::TRANS {
            self.problems.add(
                place,
                format!("AS {asn} is reserved"),
                "use another, such as one from 64512 to 65534",
            );
        }
    }

    pub(super) fn neighbors(&mut self) {
        let neighbors = || {
            self.config
                .neighbors
                .iter()
                .enumerate()
                .map(|(index, n)| (format!("neighbor[{index}]"), n))
        };
        for (place, neighbor) in neighbors() {
            self.asn(&format!("{place}.asn"), neighbor.asn);
            self.vrf_name(format!("{place}.vrf"), neighbor.vrf.as_deref());
            self.filter_names(
                &place,
                neighbor.import_filter.as_deref(),
                neighbor.export_filter.as_deref(),
            );
            self.placement(&place, neighbor);
            let external = neighbor.asn != self.config.bgp.asn;
            let faults = transport_faults(neighbor, self.config.bgp.listen.is_empty());
            for (_, key, cause, fix) in
                faults.into_iter().chain(role_faults(neighbor, external)).filter(|fault| fault.0)
            {
                self.problems.add(format!("{place}.{key}"), cause, fix);
            }
        }
        self.unique(
            "neighbor address",
            neighbors().map(|(place, n)| (format!("{place}.address"), (&n.vrf, n.address))),
        );
    }

    /// Faults that lie between a neighbor's address and the rest of the file.
    fn placement(&mut self, place: &str, neighbor: &NeighborConfig) {
        let (config, place) = (self.config, format!("{place}.address"));
        let mut own =
            config.interfaces.iter().filter(|i| i.vrf == neighbor.vrf).flat_map(|i| &i.addresses);
        if own.any(|own| neighbor.address == Remote::Address(own.addr())) {
            self.problems.add(&place, "this is our own address", "write the neighbor's");
        }
        // The kernel goes by the longest prefix that has a key, and knows no exceptions.
        let demands_key = |range: &&NeighborConfig| {
            range.password.is_some()
                && range.vrf == neighbor.vrf
                && range.address.prefix().contains(&neighbor.address.prefix())
        };
        if let Some(range) =
            neighbor.password.is_none().then(|| config.neighbors.iter().find(demands_key)).flatten()
        {
            let cause = format!(
                "this neighbor has no password, but is inside {}, which has one",
                range.address
            );
            self.problems.add(place, cause, "give it a password too, or narrow the range");
        }
    }

    pub(super) fn filters(&mut self) {
        self.names("filter", self.config.filters.iter().map(|filter| filter.name.as_str()));
        for (index, filter) in self.config.filters.iter().enumerate() {
            if Filter::built_in(&filter.name).is_some() {
                let cause = format!("the filter {:?} is built in", filter.name);
                self.problems.add(format!("filter[{index}].name"), cause, "choose another name");
            }
            for (number, rule) in filter.rules.iter().enumerate() {
                let place = format!("filter[{index}].rule[{number}]");
                if rule.action == Verdict::Reject && rule.edits != Edits::default() {
                    self.problems.add(
                        format!("{place}.action"),
                        "a rule that rejects cannot set anything",
                        "remove `set`, or accept",
                    );
                }
                let Conditions { prefixes, communities, route_targets, colors, .. } =
                    &rule.conditions;
                let lengths = [
                    prefixes.as_ref().map(Vec::len),
                    communities.as_ref().map(Vec::len),
                    route_targets.as_ref().map(Vec::len),
                    colors.as_ref().map(Vec::len),
                ];
                if lengths.contains(&Some(0)) {
                    self.problems.add(
                        format!("{place}.match"),
                        "an empty list matches nothing",
                        "fill it, or remove it to match everything",
                    );
                }
                self.color_only(&format!("{place}.set"), rule.edits.color, rule.edits.color_only);
                if rule.edits.prepend.len() > LONGEST_PREPEND {
                    self.problems.add(
                        format!("{place}.set.prepend"),
                        "this prepends too much",
                        "list at most 32 AS numbers",
                    );
                }
                rule.edits
                    .prepend
                    .iter()
                    .for_each(|asn| self.asn(&format!("{place}.set.prepend"), *asn));
            }
        }
    }
}

/// Whether it applies, the key, the cause, and a fix.
type Fault = (bool, &'static str, &'static str, &'static str);

fn transport_faults(neighbor: &NeighborConfig, deaf: bool) -> Vec<Fault> {
    let prefix = neighbor.address.prefix();
    let (address, is_range) = (prefix.addr(), matches!(neighbor.address, Remote::Range(_)));
    let password = neighbor.password.as_ref().map(|password| password.0.len());
    vec![
        (
            !is_range && (address.is_unspecified() || address.is_multicast()),
            "address",
            "this is not a host's address",
            "write the neighbor's own address",
        ),
        (
            matches!(address, IpAddr::V6(a) if a.is_unicast_link_local()),
            "address",
            "link-local neighbors are not supported",
            "give the link global or unique local addresses",
        ),
        (
            prefix != prefix.trunc(),
            "address",
            "this range has bits set beyond its length",
            "leave out the length for one neighbor, or write the network's address",
        ),
        (
            neighbor.local_address.is_some_and(|local| local.is_ipv4() != address.is_ipv4()),
            "local-address",
            "the two ends are of different IP versions",
            "use the version of the neighbor's address",
        ),
        (
            neighbor.port == 0,
            "port",
            "port 0 cannot be connected to",
            "write 1 to 65535; BGP's is 179",
        ),
        (
            deaf && neighbor.vrf.is_none() && (neighbor.passive || is_range),
            "address",
            "this neighbor must connect to us, but we do not listen",
            "add an address to `listen` in [bgp]",
        ),
        (
            matches!(neighbor.hold_time, 1 | 2),
            "hold-time",
            "a hold time of 1 or 2 seconds is not allowed",
            "write 3 or more, or 0 for no timers",
        ),
        (
            neighbor.connect_retry == 0,
            "connect-retry",
            "the retry time cannot be zero",
            "write 1 or more seconds",
        ),
        (
            neighbor.multihop == Some(0),
            "multihop",
            "a neighbor is at least one hop away",
            "write 1 to 255",
        ),
        (
            password.is_some_and(|length| !(1..=LONGEST_PASSWORD).contains(&length)),
            "password",
            "a TCP-MD5 key has 1 to 80 octets",
            "shorten it, or remove the key for none",
        ),
        (
            neighbor.shutdown_message.len() > 255,
            "shutdown-message",
            "the message is longer than 255 octets",
            "shorten it",
        ),
    ]
}

fn role_faults(neighbor: &NeighborConfig, external: bool) -> Vec<Fault> {
    let (families, in_vrf) = (neighbor.families(), neighbor.vrf.is_some());
    vec![
        (
            families.iter().all(|family| family == Family::Rtc),
            "families",
            "a neighbor needs a family that carries routes",
            r#"list one, as in families = ["vpnv4", "vpnv6"]"#,
        ),
        (
            in_vrf && !families.iter().all(Family::is_unicast),
            "families",
            "a neighbor in a VRF carries only ipv4 and ipv6",
            "remove the other families, or `vrf`",
        ),
        (
            in_vrf && !external,
            "asn",
            "a neighbor in a VRF must be in another AS",
            "give the CE an AS of its own",
        ),
        (
            external && neighbor.route_reflector_client,
            "route-reflector-client",
            "only a neighbor in our own AS can be a client",
            "remove the key, or correct `asn`",
        ),
        (
            !external && neighbor.as_override,
            "as-override",
            "as-override is for a neighbor in another AS",
            "remove the key, or correct `asn`",
        ),
        (
            neighbor.default_originate && !families.iter().any(Family::is_unicast),
            "default-originate",
            "a default route needs the family ipv4 or ipv6",
            "add one to `families`",
        ),
        (
            in_vrf && neighbor.next_hop_self == Some(false),
            "next-hop-self",
            "we are always the next hop of a CE",
            "remove the key",
        ),
    ]
}
