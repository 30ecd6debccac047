//! SIDs, whose behaviours and flavours travel by name.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::Ipv6Net;
use sidway_api::dataplane::dataplane_capabilities::Behavior;
use sidway_api::dataplane::dataplane_entry::Sid;
use sidway_api::dataplane::dataplane_hop::Forward;
use sidway_fib::bridging::{BridgeId, CircuitId, Endpoint as Frames, PseudowireId};
use sidway_fib::{
    BEHAVIORS, Capabilities, Encapsulation, Endpoint, Flavors, InterfaceId, Payload, PolicyId,
    TableId,
};

use super::{Fault, parse_optional, quoted};

/// Stands between a behaviour and a flavour in the names of [`BEHAVIORS`].
const WITH: &str = " with ";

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
        Endpoint::Bridging(endpoint) => (endpoint.behavior(), Flavors::default()),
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
        Endpoint::Node { .. } => {}
        Endpoint::Adjacency { interface, gateway, .. }
        | Endpoint::CrossConnect { interface, gateway, .. } => {
            sid.next_hop =
                Some(Forward { interface: interface.0, gateway: Some(gateway.to_string()) });
        }
        Endpoint::Binding { policy, .. } => sid.policy = Some(policy.0),
        Endpoint::Table { table, .. } => sid.table = Some(table.0),
        Endpoint::Bridging(Frames::Circuit(id)) => sid.circuit = Some(id.0),
        Endpoint::Bridging(Frames::Vlans(id)) => sid.pseudowire = Some(id.0),
        Endpoint::Bridging(Frames::Unicast(id)) => sid.bridge = Some(id.0),
        Endpoint::Bridging(Frames::Flood { bridge, argument_bits }) => {
            (sid.bridge, sid.argument_bits) = (Some(bridge.0), Some(argument_bits.into()));
        }
    }
    sid
}

pub(super) fn read(sid: Sid) -> Result<Endpoint, Fault> {
    let Sid { behavior, flavors, next_hop, .. } = sid;
    let numbers = [
        ("table", sid.table),
        ("policy", sid.policy),
        ("circuit", sid.circuit),
        ("pseudowire", sid.pseudowire),
        ("bridge", sid.bridge),
        ("argument_bits", sid.argument_bits),
    ];
    let mut arguments = Arguments { behavior: &behavior, flavors, next_hop, numbers };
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
        "End.DX2" => Endpoint::Bridging(Frames::Circuit(CircuitId(arguments.number("circuit")?))),
        "End.DX2V" => {
            Endpoint::Bridging(Frames::Vlans(PseudowireId(arguments.number("pseudowire")?)))
        }
        "End.DT2U" => Endpoint::Bridging(Frames::Unicast(BridgeId(arguments.number("bridge")?))),
        "End.DT2M" => arguments.flood()?,
        _ => return Err(format!("behavior: {} is not known here", quoted(&behavior))),
    };
    arguments.finish().map(|()| endpoint)
}

/// A behaviour takes what it understands, and nothing may be left over.
struct Arguments<'a> {
    behavior: &'a str,
    flavors: Vec<String>,
    next_hop: Option<Forward>,
    numbers: [(&'static str, Option<u32>); 6],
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
        let table = self.number("table")?;
        Ok(Endpoint::Table { payload, table: TableId(table) })
    }

    fn binding(&mut self, encapsulation: Encapsulation) -> Result<Endpoint, Fault> {
        let policy = self.number("policy")?;
        Ok(Endpoint::Binding { policy: PolicyId(policy), encapsulation })
    }

    fn flood(&mut self) -> Result<Endpoint, Fault> {
        match (BridgeId(self.number("bridge")?), self.number("argument_bits")?) {
            (bridge, bits @ ..=32) => {
                Ok(Endpoint::Bridging(Frames::Flood { bridge, argument_bits: bits as u8 }))
            }
            (_, bits) => Err(format!("argument_bits: {bits} is more than 32")),
        }
    }

    fn number(&mut self, field: &str) -> Result<u32, Fault> {
        let place = self.numbers.iter_mut().find(|(name, _)| *name == field);
        place.and_then(|(_, number)| number.take()).ok_or_else(|| self.needs(field))
    }

    fn needs(&self, field: &str) -> Fault {
        format!("{field}: {} needs one", self.behavior)
    }

    fn finish(self) -> Result<(), Fault> {
        let behavior = self.behavior;
        if let Some(flavor) = self.flavors.first() {
            return Err(format!("flavors: {} is not known here for {behavior}", quoted(flavor)));
        }
        let left = self.numbers.iter().filter_map(|(field, number)| number.map(|_| *field));
        let first = left.chain(self.next_hop.map(|_| "next_hop")).next();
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
    names.iter().filter(|name| !name.contains(WITH)).map(behavior).collect()
}

/// Leaves out those that the model does not have.
pub(crate) fn read_behaviors(behaviors: &[Behavior]) -> BTreeSet<String> {
    let known = behaviors.iter().filter(|behavior| BEHAVIORS.contains(&behavior.name.as_str()));
    let names = known.flat_map(|behavior| spelled(&behavior.name, &behavior.flavors));
    names.filter(|name| BEHAVIORS.contains(&name.as_str())).collect()
}
