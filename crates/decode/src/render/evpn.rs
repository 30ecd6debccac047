//! EVPN routes, in words and as JSON.

use std::fmt::{self, Formatter};

use serde_json::{Value, json};
use sidway_wire::{Announcement, Attributes, EvpnKey, EvpnKind, EvpnPath, Label, Route};

use super::json::{list, pruned};

fn labels(key: &EvpnKey, route: &Route) -> impl Iterator<Item = Label> {
    key.kind.has_label().then_some(route.label).into_iter().chain(route.evpn_fields().label2)
}

/// What follows a route's key on its line.
pub(super) fn fields(f: &mut Formatter<'_>, key: &EvpnKey, route: &Route) -> fmt::Result {
    let fields = route.evpn_fields();
    if !fields.esi.is_zero() {
        write!(f, "  esi {}", fields.esi)?;
    }
    if let Some(gateway) = fields.gateway {
        write!(f, "  gateway {gateway}")?;
    }
    for (name, label) in ["label", "label2"].into_iter().zip(labels(key, route)) {
        write!(f, "  {name} 0x{label}")?;
    }
    if key.kind.membership().is_some() {
        write!(f, "  flags {:#04x} ({})", fields.flags.0, fields.flags)?;
    }
    if let EvpnKind::LeaveSynch(..) = key.kind {
        write!(f, "  max response {:.1}s", f32::from(fields.max_response_time) / 10.0)?;
    }
    Ok(())
}

/// What a speaker makes of an announced route, beyond its SIDs.
pub(super) fn findings(f: &mut Formatter<'_>, path: &EvpnPath<'_>) -> fmt::Result {
    if let Some(argument) = path.argument() {
        write!(f, "\n      argument {argument}, {} bits", argument.length)?;
    }
    path.check().or_else(|invalid| write!(f, "\n      invalid: {invalid}"))
}

/// Adds to an UPDATE's object what its announced routes have beside their entries in `routes`.
pub(super) fn add_findings(announced: &[Announcement], object: &mut Value) {
    let routes = announced.iter().flat_map(|a| a.routes.iter().map(|route| (route, &a.attributes)));
    let paths = (routes.enumerate())
        .filter_map(|(index, (route, attributes))| Some((index, route.evpn_path(attributes)?)));
    let findings = paths.map(|(index, path)| {
        let is_leave = matches!(path.kind, EvpnKind::LeaveSynch(..));
        pruned(json!({
            "route": index,
            "flags": path.kind.membership().map(|_| path.fields.flags.0),
            "max_response_time": is_leave.then_some(path.fields.max_response_time),
            "argument": path.argument().map(|argument| argument.to_string()),
            "invalid": path.check().err().map(|invalid| invalid.to_string()),
        }))
    });
    object["evpn"] = list(findings.filter(|found| found.as_object().is_some_and(|o| o.len() > 1)));
}

/// `attributes` are those of an announcement.
pub(super) fn json(key: &EvpnKey, route: &Route, attributes: Option<&Attributes>) -> Value {
    let (kind, fields) = (key.kind, route.evpn_fields());
    let mut object = match kind {
        EvpnKind::MacIp { mac, ip, .. } => json!({"mac": mac, "ip": ip}),
        EvpnKind::Prefix { prefix, .. } => {
            let zero = if prefix.addr().is_ipv4() { [0; 4].into() } else { [0u8; 16].into() };
            json!({"prefix": prefix, "gateway": fields.gateway.unwrap_or(zero)})
        }
        EvpnKind::InclusiveMulticast { .. } => {
            let pmsi = attributes.and_then(|attributes| attributes.pmsi.as_ref());
            json!({"pmsi_label": pmsi.map(|pmsi| pmsi.label.to_string())})
        }
        _ => json!({}),
    };
    object["evpn_type"] = json!(kind.route_type());
    object["rd"] = json!(key.rd);
    object["esi"] = json!(key.esi(fields));
    object["ethernet_tag"] = json!(kind.tag());
    object["originator"] = json!(kind.originator());
    object["labels"] = list(labels(key, route).map(|label| label.to_string().into()));
    if let Some(membership) = kind.membership() {
        object["mcast_source"] = json!(membership.source);
        object["mcast_group"] = json!(membership.group);
    }
    object
}
