//! A packet's way through the FIB, step by step.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;
use sidway_api::v1::{self, RouteStatus as Standing, TraceFailure, TraceFault, TraceOutcome};
use sidway_bgp::Path;
use sidway_fib::{
    Departure, Endpoint, Fate, InterfaceId, Key, Neighbor, NextHop, Outcome, Payload, PolicyId,
    Segment, Service, SteeringId, TableId, depart,
};
use sidway_services::{Installation, RouteKind, RouteStatus, TunnelConfig, Wish};
use sidway_wire::Hex;

use super::absence::{self, MEND_UNDERLAY};
use super::{Trace, failure, header};
use crate::api::forwarding::{fib_entry, next_hops, policy_hops};
use crate::api::{Names, texts};
use crate::{Backend, Router};

/// As many tables as the engine looks a packet up in.
const MOST_LOOKUPS: usize = 8;

type Ending = Result<TraceOutcome, TraceFailure>;

pub(super) struct Walk<'a> {
    pub(super) router: &'a Router,
    pub(super) fate: Option<&'a Fate>,
    pub(super) trace: &'a mut Trace,
}

impl<'a> Walk<'a> {
    pub(super) fn run(&mut self) -> Ending {
        match self.trace.probe.sid {
            Some(sid) => self.sid(sid),
            None => self.look_up(),
        }
    }

    fn step(&mut self, stage: &str, text: String) {
        self.trace.response.steps.push(v1::TraceStep { stage: stage.to_owned(), text });
    }

    fn table_name(&self, table: TableId) -> String {
        match self.router.table(table).unwrap_or_default() {
            "" => "the global table".to_owned(),
            name => format!("VRF {name}"),
        }
    }

    fn check(&self, what: &str, key: Key) -> Result<(), TraceFailure> {
        let fib = self.router.services.fib();
        let refusal = match (key, fib.installation(key)) {
            (Key::Route(table, prefix), _) => fib.refusal(table, prefix),
            (_, Some(Installation::Refused(cause))) => Some(cause),
            _ => None,
        };
        let Some(cause) = refusal else { return Ok(()) };
        let remedy = "mend what the backend names; the entry is tried again every few seconds";
        Err(failure(TraceFault::Refused, format!("the backend refuses {what}: {cause}"), remedy))
    }

    fn sid(&mut self, address: Ipv6Addr) -> Ending {
        let Some((own, bits)) = self.router.services.sid_at(address) else { return self.look_up() };
        let table = match *own.endpoint {
            Endpoint::Table { table, .. } | Endpoint::Lookup { table, .. } => table,
            _ => TableId::GLOBAL,
        };
        let action = match own.endpoint {
            Endpoint::Table { .. } => format!("decapsulates into {}", self.table_name(table)),
            Endpoint::CrossConnect { .. } => "decapsulates towards one neighbor".to_owned(),
            Endpoint::Node { .. } => "looks up the next segment".to_owned(),
            Endpoint::Adjacency { .. } => "sends to the next segment by one neighbor".to_owned(),
            Endpoint::Lookup { .. } => {
                format!("looks up the next segment in {}", self.table_name(table))
            }
            Endpoint::Labels { stack, .. } => {
                format!("goes to the next segment under the labels {}", texts(stack).join(" "))
            }
            Endpoint::Tunnel { tunnel, .. } => {
                format!("goes to the next segment inside {}", TunnelConfig(*tunnel))
            }
            Endpoint::CarriedLabels => "pushes the labels that follow it in the SRH".to_owned(),
            Endpoint::CarriedTunnel => {
                "enters the IPv4 tunnel that follows it in the SRH".to_owned()
            }
            Endpoint::Binding { .. } => "goes to the next segment inside a new header".to_owned(),
            Endpoint::Bridging(_) => {
                format!("decapsulates a frame into {}", texts(own.service).concat())
            }
        };
        let behavior = [vec![own.behavior.to_string()], texts(own.flavors)].concat().join(" ");
        self.step("SID", format!("{address} is our {behavior}, which {action}"));
        own.sid.iter().try_for_each(|(prefix, _)| self.check("the SID", Key::Sid(*prefix)))?;
        if let Some(next) = own.endpoint.shifted(bits, address) {
            self.step("shift", format!("its argument makes the next segment {next}"));
            if !self.trace.is_whole {
                self.trace.probe.destination = next.into();
                return self.sid(next);
            }
        }
        let inner = self.trace.probe.destination;
        let unfit = if inner.is_ipv4() { Payload::Ipv6 } else { Payload::Ipv4 };
        match *own.endpoint {
            Endpoint::Table { payload, .. } | Endpoint::CrossConnect { payload, .. }
                if payload == unfit && self.trace.is_whole =>
            {
                let cause = format!("{} does not take a packet for {inner}", own.behavior);
                let remedy = "have the sender use the SID of that IP version, or an End.DT46";
                Err(failure(TraceFault::InvalidSid, cause, remedy))
            }
            Endpoint::Binding { policy, .. } => self.policy(policy, None),
            Endpoint::CrossConnect { interface, gateway, .. } => {
                self.leave(Some((interface, gateway)))
            }
            Endpoint::Bridging(_) => {
                self.step("then", "trace the frame's MAC, to see the rest".to_owned());
                Ok(TraceOutcome::Undecided)
            }
            Endpoint::Adjacency { ref neighbors, .. } => self.leave(first(neighbors)),
            Endpoint::Labels { .. } | Endpoint::Tunnel { .. } => self.leave(None),
            Endpoint::CarriedLabels | Endpoint::CarriedTunnel => {
                self.step(
                    "then",
                    "each packet brings its own way; trace it at its headend".to_owned(),
                );
                Ok(TraceOutcome::Undecided)
            }
            _ if !self.trace.is_whole => {
                self.step("then", "name the address that follows, to see the rest".to_owned());
                Ok(TraceOutcome::Undecided)
            }
            _ => {
                self.trace.table = table;
                self.look_up()
            }
        }
    }

    fn look_up(&mut self) -> Ending {
        let destination = self.trace.probe.destination;
        for _ in 0..MOST_LOOKUPS {
            let table = self.trace.table;
            let route = self.route(table, destination)?;
            let hop = route.hops.iter().find(|hop| self.was_taken(hop)).unwrap_or(&route.hops[0]);
            self.origin(table, &route, hop);
            self.check("the route", Key::Route(table, route.prefix))?;
            return match *hop {
                NextHop::Lookup(next) => {
                    self.trace.table = next;
                    continue;
                }
                NextHop::Local => {
                    self.step("deliver", "it is for the router itself".to_owned());
                    Ok(TraceOutcome::Local)
                }
                NextHop::Discard => Err(self.discarded(&route)),
                NextHop::Encapsulate { ref segments } => self.encapsulate(segments),
                NextHop::Steer { steering, service } => self.steer(steering, service),
                _ => self.leave(adjacency(hop, destination)),
            };
        }
        let remedy = "remove one of the routes that leak between the VRFs";
        Err(failure(TraceFault::Discarded, "leaked routes lead in a circle", remedy))
    }

    /// The entry that matches, unless the lack of a better one is what stops the packet.
    fn route(&mut self, table: TableId, address: IpAddr) -> Result<RouteStatus<'a>, TraceFailure> {
        let (router, place) = (self.router, self.table_name(table));
        let route = router.services.lookup(table, address);
        let unused =
            absence::unused_route(router, table, address, route.as_ref().map(|r| r.prefix));
        if table != TableId::GLOBAL {
            self.trace.start_search(router, route.as_ref().map(|route| route.prefix));
        }
        let leads_on = route.as_ref().is_some_and(|route| route.hops != [NextHop::Discard]);
        match (route, unused) {
            (_, Some((failure, shown))) if !leads_on => {
                self.trace.response.route = shown;
                Err(failure)
            }
            (Some(route), unused) => {
                unused.into_iter().for_each(|(failure, _)| self.step("note", failure.cause));
                self.step("route", format!("{address} matches {} in {place}", route.prefix));
                self.trace.response.entry = Some(fib_entry(router, table, &route));
                Ok(route)
            }
            (None, _) => {
                let remedy = "add a [[route]], or have a neighbor advertise one; \
                              `sidway show neighbors` tells which sessions are up";
                Err(failure(
                    TraceFault::NoRoute,
                    format!("{place} has no route to {address}"),
                    remedy,
                ))
            }
        }
    }

    fn was_taken(&self, hop: &NextHop) -> bool {
        self.fate.is_some_and(|fate| match (hop, &fate.outcome) {
            (NextHop::Lookup(table), _) => *table == fate.table,
            _ if hop.encapsulates() => {
                let segments = texts(&fate.segments);
                next_hops(self.router, hop).iter().any(|shown| shown.segments == segments)
            }
            (_, &Outcome::Sent { interface, next_hop, .. }) => {
                adjacency(hop, self.trace.probe.destination) == Some((interface, next_hop))
            }
            _ => false,
        })
    }

    fn origin(&mut self, table: TableId, route: &RouteStatus<'_>, hop: &NextHop) {
        let (sid, gateway) = match *hop {
            NextHop::Encapsulate { ref segments } => (segments.last().copied(), None),
            NextHop::Steer { service, .. } => (service.map(|service| service.sid), None),
            NextHop::Via { gateway, .. } => (None, Some(gateway)),
            _ => (None, None),
        };
        let [sid, gateway] = [sid.map(IpAddr::V6), gateway].map(|a| a.map(|a| a.to_string()));
        let mut paths = absence::paths(self.router, table, route.prefix);
        paths.retain(|(_, shown)| matches!(shown.status(), Standing::Best | Standing::Equal));
        paths.sort_by_key(|(_, shown)| (shown.sid != sid, shown.next_hop != gateway));
        let text = match (route.kind, paths.into_iter().next()) {
            (RouteKind::Bgp | RouteKind::Srv6 | RouteKind::Leaked, Some((path, shown))) => {
                self.bgp_origin(&path, &shown);
                if route.kind == RouteKind::Bgp {
                    self.note_down_policies(Wish::of(&path.attributes).as_ref(), 0);
                }
                return self.trace.response.route = Some(shown);
            }
            (RouteKind::Local, _) => "one of our own addresses",
            (RouteKind::Connected, _) => "a connected network",
            (RouteKind::Locator, _) => "our own locator",
            (RouteKind::Static | RouteKind::Steered, _) => "a static route",
            (RouteKind::Kernel, _) => "the host's main table",
            (_, None) => "a BGP path that has just gone",
        };
        self.step("from", text.to_owned());
    }

    fn bgp_origin(&mut self, path: &Path, shown: &v1::Route) {
        let source = match &shown.neighbor {
            Some(neighbor) => format!("neighbor {neighbor}"),
            None if shown.injected => "the API".to_owned(),
            None => "another VRF of this router".to_owned(),
        };
        let colors = texts(path.attributes.colors());
        let facts = [
            Some(source),
            shown.rd.as_ref().map(|rd| format!("RD {rd}")),
            shown.next_hop.as_ref().map(|next_hop| format!("next hop {next_hop}")),
            (!colors.is_empty()).then(|| format!("color {}", colors.join(" "))),
        ];
        self.step("from", texts(facts.into_iter().flatten()).join(", "));
        let service = path.attributes.prefix_sid.as_ref().and_then(|sid| sid.l3()?.ok());
        let label = path.attributes.evpn_fields().and_then(|f| f.label2).unwrap_or(path.label);
        let Some(service) = service.filter(|_| !path.source.is_own()) else { return };
        let mut text = format!("{} ({})", shown.sid(), service.behavior);
        if let Some(moved) = service.structure.filter(|s| s.transposition_length > 0) {
            let (length, offset) = (moved.transposition_length, moved.transposition_offset);
            text += &format!(
                ": {} with {length} bits at {offset} from the label field {label}",
                service.sid
            );
        }
        self.step("SID", text);
    }

    fn discarded(&self, route: &RouteStatus<'_>) -> TraceFailure {
        let address = self.trace.probe.destination;
        if route.kind != RouteKind::Locator {
            let cause = format!("the route {} discards it", route.prefix);
            return failure(TraceFault::Discarded, cause, "add a longer route, or remove this one");
        }
        let has_it = |sid: ipnet::Ipv6Net| IpNet::from(sid).contains(&address);
        let mut policies = self.router.services.policies(None);
        match policies.find(|(_, policy)| policy.bindings.iter().flat_map(|b| b.sid).any(has_it)) {
            Some((key, _)) => absence::policy_down(self.router, key),
            None => failure(
                TraceFault::InvalidSid,
                format!("{address} is in our locator, but is none of our SIDs"),
                "add a [[sid]], or correct the sender; `sidway show sids` has them all",
            ),
        }
    }

    /// Those of colours above the one that was chosen.
    fn note_down_policies(&mut self, wish: Option<&Wish>, chosen: u32) {
        let router = self.router;
        let down = wish.into_iter().flat_map(|wish| absence::down_policies(router, wish));
        for key in down.filter(|key| key.color > chosen) {
            self.step("note", absence::policy_down(router, key).cause);
        }
    }

    fn steer(&mut self, steering: SteeringId, service: Option<Service>) -> Ending {
        let router = self.router;
        self.check("the steering onto its policy", Key::Steering(steering))?;
        let chosen = router.steered_to(steering);
        let color = chosen.and_then(|id| router.policy_key(id)).map_or(0, |key| key.color);
        self.note_down_policies(router.services.wish(steering), color);
        match chosen {
            Some(policy) => self.policy(policy, service),
            None => {
                self.step(
                    "policy",
                    "none is up for its colors, so it takes the best-effort way".into(),
                );
                self.encapsulate(&Vec::from_iter(service.map(|service| service.sid)))
            }
        }
    }

    fn policy(&mut self, id: PolicyId, service: Option<Service>) -> Ending {
        let router = self.router;
        let hops = policy_hops(router, id, service);
        let taken = self.fate.map(|fate| texts(&fate.segments));
        let hop = hops.iter().find(|hop| Some(&hop.segments) == taken.as_ref()).unwrap_or(&hops[0]);
        if let Some(key) = router.policy_key(id) {
            self.trace.response.policy = Some(key.to_string());
            let policy = router.services.policy(key).filter(|policy| policy.is_valid());
            let Some(path) = policy.and_then(|policy| policy.active()) else {
                let down = absence::policy_down(router, key);
                return Err(TraceFailure { cause: down.cause + "; it drops upon invalid", ..down });
            };
            let name = path.content.name.as_ref().map(|name| format!(" {name:?}"));
            let from = path.neighbor.map(|neighbor| format!("neighbor {neighbor}"));
            let mut text = format!(
                "{key}, candidate path{} of preference {}, from {}",
                name.unwrap_or_default(),
                path.content.preference(),
                from.unwrap_or_else(|| sidway_api::word(path.origin))
            );
            if let Some(weight) = hop.weight {
                let total: u64 = hops.iter().flat_map(|hop| hop.weight).map(u64::from).sum();
                text += &format!("; one of {} lists, of weight {weight} in {total}", hops.len());
            }
            self.step("policy", text);
        }
        self.check("the policy", Key::Policy(id))?;
        self.encapsulate(&hop.segments.iter().flat_map(|sid| sid.parse()).collect::<Vec<_>>())
    }

    fn encapsulate(&mut self, segments: &[Ipv6Addr]) -> Ending {
        let router = self.router;
        self.trace.response.segments = texts(segments);
        self.step("segments", format!("<{}>", texts(segments).join(", ")));
        if router.config().source_address().is_none() {
            let remedy = "add a [[locator]], or `source-address` in [dataplane]";
            return Err(failure(TraceFault::Discarded, "the outer header has no source", remedy));
        }
        if let Some(fate) = self.fate.filter(|fate| !fate.header.is_empty()) {
            self.trace.response.outer_header = Some(Hex(&fate.header).to_string());
            header::describe(&fate.header)
                .into_iter()
                .for_each(|(part, text)| self.step(part, text));
        }
        let own = |address| router.services.sid_at(address).map(|(own, bits)| (own.endpoint, bits));
        let sid =
            match depart(&mut Vec::from_iter(segments.iter().copied().map(Segment::from)), own).0 {
                Departure::Adjacent(sid, neighbors) => {
                    self.step("underlay", format!("{sid} is our own End.X"));
                    return self.leave(first(neighbors));
                }
                Departure::Routed(sid) | Departure::Stuck(sid) => sid,
            };
        let route = router.services.underlay_route(sid);
        let Some(route) = route.filter(|route| route.hops != [NextHop::Discard]) else {
            return match self.fate {
                None if router.config().backend() == Backend::None => self.leave(None),
                _ => {
                    let cause = format!("the first SID, {sid}, is unreachable");
                    Err(failure(TraceFault::UnreachableSid, cause, MEND_UNDERLAY))
                }
            };
        };
        self.step("underlay", format!("{sid} matches {} ({})", route.prefix, route.kind));
        self.check("the route to the first SID", Key::Route(TableId::GLOBAL, route.prefix))?;
        self.leave(adjacency(&route.hops[0], sid.into()))
    }

    /// The dataplane has the last word. Without one, `way` is what the FIB says.
    fn leave(&mut self, way: Option<(InterfaceId, IpAddr)>) -> Ending {
        let (way, mac) = match self.fate.map(|fate| &fate.outcome) {
            None => (way, None),
            Some(&Outcome::Sent { interface, next_hop, mac }) => (Some((interface, next_hop)), mac),
            Some(Outcome::Local) => return Ok(TraceOutcome::Local),
            Some(Outcome::Dropped(cause)) => {
                let remedy = "`sidway show router` counts such drops; for a link's state and MTU, \
                              see `sidway show interfaces`";
                let cause = format!("the dataplane drops it: {cause}");
                return Err(failure(TraceFault::Discarded, cause, remedy));
            }
        };
        if let Some((interface, next_hop)) = way {
            let name = self.router.interface(interface).unwrap_or_default();
            let response = &mut self.trace.response;
            (response.interface, response.next_hop) =
                (Some(name.into()), Some(next_hop.to_string()));
            response.mac = mac.map(|mac| mac.to_string());
            let station = mac.map(|mac| format!(" at {mac}")).unwrap_or_default();
            self.step("out", format!("{name}, to {next_hop}{station}"));
            if self.fate.is_some() && mac.is_none() {
                let protocol = if next_hop.is_ipv4() { "ARP" } else { "neighbor discovery" };
                return Err(failure(
                    TraceFault::UnresolvedNeighbor,
                    format!("{next_hop} does not answer {protocol} on {name}"),
                    "check that the neighbor is up, on that link, and has that address",
                ));
            }
        }
        if self.fate.is_none() {
            self.step(
                "note",
                "the backend cannot be asked, so this is what the FIB says".to_owned(),
            );
            return Ok(TraceOutcome::Undecided);
        }
        Ok(TraceOutcome::Sent)
    }
}

fn first(neighbors: &[Neighbor]) -> Option<(InterfaceId, IpAddr)> {
    neighbors.first().map(|to| (to.interface, to.gateway))
}

fn adjacency(hop: &NextHop, destination: IpAddr) -> Option<(InterfaceId, IpAddr)> {
    match *hop {
        NextHop::Attached(interface) => Some((interface, destination)),
        NextHop::Via { interface, gateway } => Some((interface, gateway)),
        _ => None,
    }
}
