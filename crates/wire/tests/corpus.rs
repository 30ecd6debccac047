//! Real routers' messages decode to the routes that are expected of them.
//!
//! The corpus is not part of the project. `SIDWAY_CORPUS` names its folder.

use serde_json::{Map, Value, json};
use sidway_wire::{
    Attributes, Codec, EvpnKind, Family, FamilySet, Hex, Message, Nlri, Route, Update,
};

fn describe(route: &Route, attributes: Option<&Attributes>, add_path: bool) -> Value {
    let family = route.nlri.family();
    let mut fields = Map::new();
    let mut put = |key: &str, value: Value| drop(fields.insert(key.into(), value));
    put("family", json!(family.to_string()));
    if add_path {
        put("path_id", json!(route.path_id));
    }
    match route.nlri {
        Nlri::Unicast(prefix) => put("prefix", json!(prefix.to_string())),
        Nlri::Vpn(rd, prefix) => {
            put("labels", json!([route.label.to_string()]));
            put("rd", json!(rd.to_string()));
            put("prefix", json!(prefix.to_string()));
        }
        Nlri::Policy(key, distinguisher) => {
            put("distinguisher", json!(distinguisher));
            put("color", json!(key.color));
            put("endpoint", json!(key.endpoint));
        }
        Nlri::Evpn(ref key) => {
            let (kind, fields) = (key.kind, route.evpn_fields());
            put("evpn_type", json!(kind.route_type()));
            put("rd", json!(key.rd));
            put("esi", json!(key.esi(fields)));
            put("ethernet_tag", json!(kind.tag()));
            put("originator", json!(kind.originator()));
            put("mcast_source", json!(kind.membership().map(|m| m.source)));
            put("mcast_group", json!(kind.membership().map(|m| m.group)));
            let labels = [route.label].into_iter().chain(fields.label2).map(|l| l.to_string());
            put("labels", if kind.has_label() { labels.collect() } else { Value::Null });
            match kind {
                EvpnKind::MacIp { mac, ip, .. } => {
                    put("mac", json!(mac));
                    put("ip", json!(ip));
                }
                EvpnKind::InclusiveMulticast { .. } => {
                    let pmsi = attributes.and_then(|attributes| attributes.pmsi.as_ref());
                    put("pmsi_label", json!(pmsi.map(|pmsi| pmsi.label.to_string())));
                }
                EvpnKind::Prefix { prefix, .. } => {
                    put("prefix", json!(prefix));
                    put("gateway", json!(fields.gateway.unwrap_or([0; 4].into())));
                }
                _ => {}
            }
            if let Some(whole) = attributes.and_then(|a| route.evpn_path(a)?.l2_sid()) {
                put("l2_sid", json!(whole.sid));
                put("l2_behavior", json!(whole.behavior.0));
                put("l2_structure", json!(whole.structure.map(|structure| structure.octets())));
            }
        }
        Nlri::Rtc(membership) => {
            put("rtc_length", json!(membership.length()));
            if membership.length() > 0 {
                put("origin_as", json!(membership.origin().0));
            }
            if let octets @ 1.. = usize::from(membership.length().div_ceil(8)).saturating_sub(4) {
                put("route_target_hex", json!(Hex(&membership.target().0[..octets]).to_string()));
            }
        }
    }
    if let Some(attributes) = attributes {
        put("next_hop", json!(attributes.next_hop.address));
        if let Some(address) = attributes.next_hop.link_local {
            put("next_hop_link_local", json!(address));
        }
        if let Some(service) = attributes.prefix_sid.as_ref().and_then(|sid| sid.l3()) {
            let service = service.unwrap();
            put("l3_sid", json!(service.rebuild(route.label, family.label_bits()).unwrap()));
            put("l3_behavior", json!(service.behavior.0));
            if let Some(structure) = service.structure {
                put("l3_structure", json!(structure.octets()));
            }
        }
    }
    fields.retain(|_, value| !value.is_null());
    fields.into()
}

/// Compares an UPDATE with its line, and returns the number of routes compared.
fn check_update(update: &Update, line: &Value, add_path: bool) -> usize {
    let id = &line["id"];
    let expected = |key: &str| -> (Vec<Value>, Vec<Value>) {
        let routes = line[key].as_array().cloned().unwrap_or_default();
        routes.into_iter().partition(|r| r["family"].as_str().unwrap().parse::<Family>().is_ok())
    };
    let announced: Vec<_> = (update.announced.iter())
        .flat_map(|a| a.routes.iter().map(|route| describe(route, Some(&a.attributes), add_path)))
        .collect();
    let withdrawn: Vec<_> = update.withdrawn.iter().map(|r| describe(r, None, add_path)).collect();
    let ((routes, others), (withdrawals, more)) = (expected("routes"), expected("withdrawn"));
    assert_eq!(update.faults, [], "{id}");
    assert_eq!(announced, routes, "{id}");
    assert_eq!(withdrawn, withdrawals, "{id}");
    assert_eq!(update.skipped.is_empty(), others.is_empty() && more.is_empty(), "{id}");
    assert_eq!(json!(update.end_of_rib.map(|f| f.to_string())), line["end_of_rib"], "{id}");
    announced.len() + withdrawn.len()
}

#[test]
#[ignore = "needs the corpus; .ci/run runs it"]
fn every_message_decodes_to_its_routes_and_survives_a_relay() {
    let folder = std::env::var("SIDWAY_CORPUS").expect("SIDWAY_CORPUS names the corpus folder");
    let text = std::fs::read_to_string(format!("{folder}/bgp-messages.jsonl")).unwrap();
    let mut routes = 0;
    for line in text.lines() {
        let line: Value = serde_json::from_str(line).unwrap();
        let (id, add_path) = (&line["id"], line["add_path"] == true);
        let families = if add_path { FamilySet::all() } else { FamilySet::default() };
        let codec = Codec { add_path: families, ..Codec::default() };
        let octets = hex::decode(line["hex"].as_str().unwrap()).unwrap();
        let message = Message::decode(&mut &octets[..], codec)
            .unwrap_or_else(|error| panic!("{id}: {error}"))
            .unwrap();
        match &message {
            Message::Update(update) => routes += check_update(update, &line, add_path),
            Message::Open(open) => {
                let capabilities: Vec<_> = (open.capabilities.iter())
                    .map(|c| json!({"code": c.code(), "hex": Hex(&c.value()).to_string()}))
                    .collect();
                let found = json!({"my_as": open.my_as, "hold_time": open.hold_time,
                    "bgp_id": open.router_id, "capabilities": capabilities});
                assert_eq!(found, line["open"], "{id}");
            }
            Message::Notification(notification) => assert!(notification.message().is_some()),
            other => assert_eq!((other, &line["type"]), (&Message::Keepalive, &json!("KEEPALIVE"))),
        }
        if !matches!(&message, Message::Update(u) if u.announced.is_empty()) {
            let mut again = Vec::new();
            message.encode(codec, &mut again);
            assert_eq!(Message::decode(&mut &again[..], codec), Ok(Some(message)), "{id}");
        }
    }
    assert!(routes >= 488, "only {routes} routes were compared");
}
