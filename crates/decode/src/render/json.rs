//! A message as one line of JSON.

use serde_json::{Value, json};
use sidway_wire::{
    Announcement, Hex, Layer, Message, Nlri, Open, Remedy, Route, SentAttribute, Update,
};

use super::{Service, Utc, attribute, evpn, policy, services};
use crate::stream::type_name;
use crate::{Decoded, Place};

impl Decoded<'_> {
    /// One object, without a line ending. It is all ASCII, so a terminal acts on none of it.
    pub fn json(&self) -> String {
        let Place { offset, line, packet, time, flow } = self.place;
        let mut object = match &self.message {
            Message::Open(message) => json!({"open": open(message)}),
            Message::Update(update) => self.update_json(update),
            Message::Notification(notification) => json!({"notification": pruned(json!({
                "code": notification.kind.code,
                "subcode": notification.kind.subcode,
                "meaning": notification.kind.to_string(),
                "message": notification.message(),
                "hex": Hex(&notification.data).to_string(),
            }))}),
            Message::RouteRefresh(refresh) => json!({
                "refresh": {"family": refresh.family.to_string(), "subtype": refresh.subtype},
            }),
            Message::Keepalive => json!({}),
        };
        object["type"] = json!(type_name(self.octets));
        object["length"] = json!(self.octets.len());
        object["offset"] = json!(offset);
        object["line"] = json!(line);
        object["packet"] = json!(packet);
        object["time"] = json!(time.map(|time| Utc(time).to_string()));
        object["from"] = json!(flow.map(|(source, _)| source));
        object["to"] = json!(flow.map(|(_, destination)| destination));
        object["remark"] = json!(self.remark);
        ascii(&pruned(object).to_string())
    }

    fn update_json(&self, update: &Update) -> Value {
        let attributes = SentAttribute::all_in(self.octets).map(|sent| {
            json!({
                "code": sent.code(),
                "flags": sent.flags(),
                "name": attribute::name(sent),
                "text": attribute::lines(sent, self.codec).join("; "),
                "hex": Hex(sent.value()).to_string(),
            })
        });
        let faults = update.faults.iter().map(|fault| {
            let remedy = match fault.remedy {
                Remedy::DiscardAttribute => "attribute-discard",
                Remedy::TreatAsWithdraw => "treat-as-withdraw",
            };
            json!({"attribute": fault.attribute, "cause": fault.cause, "remedy": remedy})
        });
        let mut invalid_sids = Vec::new();
        for Announcement { attributes, routes } in &update.announced {
            for route in routes {
                for reason in services(route, attributes).filter_map(|service| service.whole.err())
                {
                    let entry =
                        json!({"family": route.nlri.family(), "reason": reason.to_string()});
                    if !invalid_sids.contains(&entry) {
                        invalid_sids.push(entry);
                    }
                }
            }
        }
        let has_path_id = |route: &Route| self.codec.add_path.contains(route.nlri.family());
        let routes = update.announced.iter().flat_map(|announced| {
            let routes = announced.routes.iter();
            routes.map(move |entry| route(entry, has_path_id(entry), Some(announced)))
        });
        let withdrawn = update.withdrawn.iter().map(|entry| route(entry, has_path_id(entry), None));
        let mut object = json!({"end_of_rib": update.end_of_rib.map(|family| family.to_string())});
        object["routes"] = routes.collect();
        let tunnel = update.announced.iter().find_map(|a| a.attributes.tunnel.as_ref());
        let path = tunnel.and_then(|tunnel| tunnel.candidate_path().ok());
        object["sr_policy"] = json!(path.as_ref().map(policy::json));
        object["withdrawn"] = list(withdrawn);
        object["skipped"] = list(update.skipped.iter().map(|family| family.to_string().into()));
        object["discarded_evpn_types"] = list(update.discarded.iter().map(|code| json!(code)));
        object["attributes"] = list(attributes);
        object["faults"] = list(faults);
        object["invalid_sids"] = list(invalid_sids.into_iter());
        evpn::add_findings(&update.announced, &mut object);
        object
    }
}

fn route(route: &Route, has_path_id: bool, announced: Option<&Announcement>) -> Value {
    let mut object = match route.nlri {
        Nlri::Unicast(prefix) => json!({"prefix": prefix}),
        Nlri::Vpn(rd, prefix) => {
            json!({"rd": rd.to_string(), "prefix": prefix, "labels": [route.label.to_string()]})
        }
        Nlri::Policy(key, distinguisher) => {
            json!({"distinguisher": distinguisher, "color": key.color, "endpoint": key.endpoint})
        }
        Nlri::Evpn(ref key) => evpn::json(key, route, announced.map(|a| &a.attributes)),
        Nlri::Rtc(membership) => {
            // The length counts the four octets of the origin AS.
            let octets = usize::from(membership.length().div_ceil(8)).saturating_sub(4);
            let target = Hex(&membership.target().0[..octets]).to_string();
            json!({
                "rtc_length": membership.length(),
                "origin_as": (membership.length() > 0).then_some(membership.origin().0),
                "route_target_hex": (octets > 0).then_some(target),
            })
        }
    };
    object["family"] = json!(route.nlri.family().to_string());
    object["path_id"] = json!(has_path_id.then_some(route.path_id));
    if let Some(Announcement { attributes, .. }) = announced {
        object["next_hop"] = json!(attributes.next_hop.address);
        object["next_hop_link_local"] = json!(attributes.next_hop.link_local);
        for Service { layer, sent, whole } in services(route, attributes) {
            let key = |name| format!("{}_{name}", if layer == Layer::L2 { "l2" } else { "l3" });
            object[key("sid")] = json!(whole.ok());
            object[key("behavior")] = json!(sent.map(|sent| sent.behavior.0));
            object[key("structure")] = json!(sent.and_then(|sent| Some(sent.structure?.octets())));
        }
    }
    pruned(object)
}

fn open(open: &Open) -> Value {
    let capabilities = (open.capabilities.iter())
        .map(|offered| json!({"code": offered.code(), "hex": Hex(&offered.value()).to_string()}));
    json!({
        "my_as": open.my_as,
        "hold_time": open.hold_time,
        "bgp_id": open.router_id,
        "capabilities": capabilities.collect::<Value>(),
    })
}

/// Null if there are no items.
pub(super) fn list(items: impl Iterator<Item = Value>) -> Value {
    let items: Vec<_> = items.collect();
    if items.is_empty() { Value::Null } else { items.into() }
}

/// The object without the keys that have no value.
pub(super) fn pruned(mut object: Value) -> Value {
    if let Some(fields) = object.as_object_mut() {
        fields.retain(|_, value| !value.is_null());
    }
    object
}

/// Outside its strings JSON is ASCII, and inside them any character may be escaped.
fn ascii(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(letter @ ..0x7f) => escaped.push(letter.into()),
            _ => escaped += &format!("\\u{unit:04x}"),
        }
    }
    escaped
}
