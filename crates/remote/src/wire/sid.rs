//! SIDs, whose behaviours and flavours travel by name.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::Ipv6Net;
use sidway_api::dataplane::dataplane_capabilities::Behavior;
use sidway_api::dataplane::dataplane_entry::Sid;
use sidway_api::dataplane::dataplane_hop::Forward;
use sidway_fib::{
    BEHAVIORS, Capabilities, Encapsulation, Endpoint, Flavors, InterfaceId, Payload, PolicyId,
    TableId,
};

use super::{Fault, parse_optional, quoted};

/// Stands between a behaviour and a flavour in the names of [`BEHAVIORS`].
const WITH: &str = " with ";
/// Those for which the service has no form.
const NOT_CARRIED: [&str; 4] = ["End.DX2", "End.DX2V", "End.DT2U", "End.DT2M"];

fn is_offered(name: &str) -> bool {
    BEHAVIORS.contains(&name) && !NOT_CARRIED.contains(&name)
}

fn names(endpoint: &Endpoint) -> (&'static str, Vec<&'static str>) {
    let (behavior, Flavors { psp, usd }) = match *endpoint {
        Endpoint::Node { flavors } => ("End", flavors),
        Endpoint::Adjacency { flavors, .. } => ("End.X", flavors),
        Endpoint::Binding { encapsulation, .. } => match encapsulation {
            Encapsulation::Full => ("End.B6.Encaps", Flavors::default()),
            Encapsulation::Reduced => ("End.B6.Encaps.Red", Flavors::default()),
        },
        Endpoint::Table { payload, .. } => match payload {
            Payload::Ipv4 => ("End.DT4", Flavors::default()),
            Payload::Ipv6 => ("End.DT6", Flavors::default()),
            Payload::Ip => ("End.DT46", Flavors::default()),
        },
        Endpoint::CrossConnect { payload, .. } => match payload {
            Payload::Ipv4 => ("End.DX4", Flavors::default()),
            Payload::Ipv6 => ("End.DX6", Flavors::default()),
            Payload::Ip => ("End.DX46", Flavors::default()),
        },
        Endpoint::Bridging(_) => ("", Flavors::default()),
    };
    (behavior, [psp.then_some("psp"), usd.then_some("usd")].into_iter().flatten().collect())
}

pub(super) fn write(prefix: Ipv6Net, endpoint: &Endpoint) -> Sid {
    let (behavior, flavors) = names(endpoint);
    let mut sid = Sid {
        prefix: prefix.to_string(),
        behavior: behavior.to_owned(),
        flavors: super::texts(flavors),
        ..Sid::default()
    };
    match *endpoint {
        Endpoint::Node { .. } | Endpoint::Bridging(_) => {}
        Endpoint::Adjacency { interface, gateway, .. }
        | Endpoint::CrossConnect { interface, gateway, .. } => {
            sid.next_hop =
                Some(Forward { interface: interface.0, gateway: Some(gateway.to_string()) });
        }
        Endpoint::Binding { policy, .. } => sid.policy = Some(policy.0),
        Endpoint::Table { table, .. } => sid.table = Some(table.0),
    }
    sid
}

pub(super) fn read(
    Sid { behavior, flavors, table, next_hop, policy, .. }: Sid,
) -> Result<Endpoint, Fault> {
    let mut arguments = Arguments { behavior: &behavior, flavors, table, next_hop, policy };
    let endpoint = match behavior.as_str() {
        "End" => Endpoint::Node { flavors: arguments.flavors() },
        "End.X" => {
            let (interface, gateway) = arguments.next_hop()?;
            Endpoint::Adjacency { interface, gateway, flavors: arguments.flavors() }
        }
        "End.B6.Encaps" => arguments.binding(Encapsulation::Full)?,
        "End.B6.Encaps.Red" => arguments.binding(Encapsulation::Reduced)?,
        "End.DT4" => arguments.table(Payload::Ipv4)?,
        "End.DT6" => arguments.table(Payload::Ipv6)?,
        "End.DT46" => arguments.table(Payload::Ip)?,
        "End.DX4" => arguments.cross_connect(Payload::Ipv4)?,
        "End.DX6" => arguments.cross_connect(Payload::Ipv6)?,
        _ => return Err(format!("behavior: {} is not known here", quoted(&behavior))),
    };
    arguments.finish().map(|()| endpoint)
}

/// A behaviour takes what it understands, and nothing may be left over.
struct Arguments<'a> {
    behavior: &'a str,
    flavors: Vec<String>,
    table: Option<u32>,
    next_hop: Option<Forward>,
    policy: Option<u32>,
}

impl Arguments<'_> {
    fn flavors(&mut self) -> Flavors {
        let mut take = |name| self.flavors.extract_if(.., |flavor| flavor == name).count() > 0;
        Flavors { psp: take("psp"), usd: take("usd") }
    }

    fn next_hop(&mut self) -> Result<(InterfaceId, IpAddr), Fault> {
        let hop = self.next_hop.take().ok_or_else(|| self.needs("next_hop"))?;
        let gateway = parse_optional("gateway", hop.gateway)?;
        Ok((InterfaceId(hop.interface), gateway.ok_or_else(|| self.needs("gateway"))?))
    }

    fn cross_connect(&mut self, payload: Payload) -> Result<Endpoint, Fault> {
        let (interface, gateway) = self.next_hop()?;
        Ok(Endpoint::CrossConnect { payload, interface, gateway })
    }

    fn table(&mut self, payload: Payload) -> Result<Endpoint, Fault> {
        let table = self.table.take().ok_or_else(|| self.needs("table"))?;
        Ok(Endpoint::Table { payload, table: TableId(table) })
    }

    fn binding(&mut self, encapsulation: Encapsulation) -> Result<Endpoint, Fault> {
        let policy = self.policy.take().ok_or_else(|| self.needs("policy"))?;
        Ok(Endpoint::Binding { policy: PolicyId(policy), encapsulation })
    }

    fn needs(&self, field: &str) -> Fault {
        format!("{field}: {} needs one", self.behavior)
    }

    fn finish(self) -> Result<(), Fault> {
        let behavior = self.behavior;
        if let Some(flavor) = self.flavors.first() {
            return Err(format!("flavors: {} is not known here for {behavior}", quoted(flavor)));
        }
        let left = [
            self.table.map(|_| "table"),
            self.next_hop.map(|_| "next_hop"),
            self.policy.map(|_| "policy"),
        ];
        let first = left.into_iter().flatten().next();
        first.map_or(Ok(()), |field| Err(format!("{field}: {behavior} takes none")))
    }
}

/// The names that a backend must have for a behaviour with these flavours.
fn spelled<'a>(
    behavior: &'a str,
    flavors: &'a [impl AsRef<str>],
) -> impl Iterator<Item = String> + 'a {
    let flavored =
        flavors.iter().map(move |f| format!("{behavior}{WITH}{}", f.as_ref().to_uppercase()));
    [behavior.to_owned()].into_iter().chain(flavored)
}

pub(crate) fn require_support(endpoint: &Endpoint, backend: &Capabilities) -> Result<(), Fault> {
    let (behavior, flavors) = names(endpoint);
    let lacking = spelled(behavior, &flavors).find(|name| !backend.behaviors.contains(name));
    lacking.map_or(Ok(()), |name| Err(format!("this dataplane has no {name}")))
}

pub(crate) fn write_behaviors(names: &BTreeSet<String>) -> Vec<Behavior> {
    let behavior = |name: &String| {
        let flavors = names.iter().filter_map(|n| n.strip_prefix(name)?.strip_prefix(WITH));
        Behavior { name: name.clone(), flavors: flavors.map(str::to_lowercase).collect() }
    };
    names.iter().filter(|name| is_offered(name) && !name.contains(WITH)).map(behavior).collect()
}

/// Leaves out those that we could not ask for.
pub(crate) fn read_behaviors(behaviors: &[Behavior]) -> BTreeSet<String> {
    let known = behaviors.iter().filter(|behavior| is_offered(&behavior.name));
    let names = known.flat_map(|behavior| spelled(&behavior.name, &behavior.flavors));
    names.filter(|name| is_offered(name)).collect()
}
