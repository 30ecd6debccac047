//! A message in words, for someone who is debugging SRv6.

use std::fmt::{self, Display, Formatter};

use sidway_wire::{
    Announcement, Capability, ErrorKind, GracefulRestart, Hex, InvalidSid, Message, Notification,
    Open, Route, RouteRefresh, SentAttribute, ServiceSid, Update,
};

use super::{Service, Utc, attribute, evpn, services};
use crate::Decoded;
use crate::stream::type_name;

/// Several lines, each with its line ending. A peer's words come out quoted and escaped.
impl Display for Decoded<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} octets: {}", type_name(self.octets), self.octets.len(), self.place)?;
        if let Some(time) = self.place.time {
            write!(f, ", {}", Utc(time))?;
        }
        writeln!(f)?;
        match &self.message {
            Message::Open(message) => open(f, message)?,
            Message::Update(update) => self.update(f, update)?,
            Message::Notification(message) => notification(f, message)?,
            Message::RouteRefresh(refresh) => field(f, refresh_purpose(refresh), refresh.family)?,
            Message::Keepalive => {}
        }
        self.remark.map_or(Ok(()), |remark| field(f, "remark", remark))
    }
}

fn field(f: &mut Formatter<'_>, name: &str, value: impl Display) -> fmt::Result {
    writeln!(f, "  {name:<20}  {value}")
}

impl Decoded<'_> {
    fn update(&self, f: &mut Formatter<'_>, update: &Update) -> fmt::Result {
        if let Some(family) = update.end_of_rib {
            return field(f, "End-of-RIB", family);
        }
        for sent in SentAttribute::all_in(self.octets) {
            let mut name = attribute::name(sent);
            for line in attribute::lines(sent, self.codec) {
                field(f, &std::mem::take(&mut name), line)?;
            }
        }
        update.faults.iter().try_for_each(|fault| field(f, "fault", fault))?;
        for family in &update.skipped {
            field(f, "skipped", format_args!("routes of {family}, which sidway cannot read"))?;
        }
        for route_type in &update.discarded {
            let what = format_args!("an EVPN route of type {route_type}, which sidway cannot read");
            field(f, "skipped", what)?;
        }
        for routes in update.withdrawn.chunk_by(|a, b| a.nlri.family() == b.nlri.family()) {
            writeln!(f, "  withdraw {}", routes[0].nlri.family())?;
            for route in routes {
                self.route(f, route)?;
                writeln!(f)?;
            }
        }
        update.announced.iter().try_for_each(|announced| self.announcement(f, announced))
    }

    fn announcement(&self, f: &mut Formatter<'_>, announced: &Announcement) -> fmt::Result {
        let Some(first) = announced.routes.first() else { return Ok(()) };
        let next_hop = announced.attributes.next_hop;
        write!(f, "  announce {} via {}", first.nlri.family(), next_hop.address)?;
        if let Some(address) = next_hop.link_local {
            write!(f, " and {address}")?;
        }
        writeln!(f)?;
        for route in &announced.routes {
            self.route(f, route)?;
            let services: Vec<_> = services(route, &announced.attributes).collect();
            if services.is_empty() && route.nlri.family().is_vpn() {
                write!(f, " (MPLS {})", route.label.value())?;
            }
            let evpn = route.evpn_path(&announced.attributes);
            for service in services {
                // An EVPN route is long, and may have two SIDs.
                match evpn {
                    Some(_) => write!(f, "\n      {} ", service.layer)?,
                    None => f.write_str("  ")?,
                }
                match sid(&service) {
                    Ok(sid) => write!(f, "SID {sid}")?,
                    Err(reason) => write!(f, "invalid SID: {reason}")?,
                }
            }
            if let Some(path) = evpn {
                evpn::findings(f, &path)?;
            }
            writeln!(f)?;
        }
        Ok(())
    }

    fn route(&self, f: &mut Formatter<'_>, route: &Route) -> fmt::Result {
        let family = route.nlri.family();
        write!(f, "    {}", route.nlri)?;
        if self.codec.add_path.contains(family) {
            write!(f, "  path {}", route.path_id)?;
        }
        if family.is_vpn() {
            write!(f, "  label 0x{}", route.label)?;
        }
        route.nlri.evpn().map_or(Ok(()), |key| evpn::fields(f, key, route))
    }
}

/// The full SID and, if the label carries a part of it, how it is put together.
fn sid(service: &Service) -> Result<String, InvalidSid> {
    let full = service.whole?;
    let transposed = service.sent.filter(|sent| sent.is_transposed());
    let Some(ServiceSid { sid, structure: Some(structure), .. }) = transposed else {
        return Ok(full.to_string());
    };
    let (length, offset) = (structure.transposition_length, structure.transposition_offset);
    let bits = full.to_bits() << offset >> (128 - length);
    let width = usize::from(length.div_ceil(4));
    Ok(format!("{full} = {sid} + 0x{bits:0width$x} at bit {offset}"))
}

fn open(f: &mut Formatter<'_>, open: &Open) -> fmt::Result {
    field(f, "AS", open.asn())?;
    if open.asn().0 != u32::from(open.my_as) {
        field(f, "two-octet AS", open.my_as)?;
    }
    field(f, "hold time", format_args!("{}s", open.hold_time))?;
    field(f, "identifier", open.router_id)?;
    open.capabilities.iter().try_for_each(|offered| field(f, "capability", capability(offered)))
}

fn capability(capability: &Capability) -> String {
    match capability {
        Capability::GracefulRestart(GracefulRestart { flags, seconds, families }) => {
            let mut text = format!("graceful-restart {seconds}s");
            if flags & GracefulRestart::RESTARTED != 0 {
                text += " (restarted)";
            }
            for (family, flags) in families {
                let kept = flags & GracefulRestart::FORWARDING_KEPT != 0;
                text += &format!(" {family}{}", if kept { " (forwarding kept)" } else { "" });
            }
            text
        }
        Capability::Unknown { code, value } => {
            let (name, is_text) = match code {
                8 => ("multiple-labels", false),
                9 => ("role", false),
                67 => ("dynamic-capability", false),
                70 => ("enhanced-route-refresh", false),
                71 => ("long-lived-graceful-restart", false),
                73 => ("hostname", true),
                75 => ("software-version", true),
                76 => ("paths-limit", false),
                128 => ("pre-standard-route-refresh", false),
                _ => ("unknown", false),
            };
            let value = match is_text.then(|| strings(value)).flatten() {
                Some(strings) => strings,
                None if value.is_empty() => String::new(),
                None => format!(" 0x{}", Hex(value)),
            };
            format!("{name} ({code}){value}")
        }
        _ => capability.to_string(),
    }
}

/// Quotes a list of strings that each follow their length.
fn strings(mut value: &[u8]) -> Option<String> {
    let mut quoted = String::new();
    while let Some((&length, rest)) = value.split_first() {
        let (text, rest) = rest.split_at_checked(length.into())?;
        if !text.is_empty() {
            quoted += &format!(" {:?}", String::from_utf8_lossy(text));
        }
        value = rest;
    }
    Some(quoted)
}

fn notification(f: &mut Formatter<'_>, notification: &Notification) -> fmt::Result {
    let class = match notification.kind.code {
        1 => "message header error",
        2 => "OPEN message error",
        3 => "UPDATE message error",
        4 => "hold timer",
        5 => "state machine error",
        6 => "cease",
        7 => "ROUTE-REFRESH error",
        8 => "send hold timer",
        _ => "unknown error",
    };
    field(f, class, notification)?;
    match (notification.kind, &notification.data[..]) {
        // It wraps the NOTIFICATION that caused it (RFC 8538 §3.1).
        (ErrorKind::HARD_RESET, &[code, subcode, ref data @ ..]) => {
            let kind = ErrorKind { code, subcode };
            field(f, "because of", Notification { kind, data: data.to_vec() })
        }
        (_, data) if data.is_empty() || notification.message().is_some() => Ok(()),
        (_, data) => field(f, "data", format_args!("0x{}", Hex(data))),
    }
}

/// RFC 7313 §3.2.
fn refresh_purpose(refresh: &RouteRefresh) -> &'static str {
    match refresh.subtype {
        0 => "request",
        1 => "beginning",
        2 => "end",
        _ => "unknown subtype",
    }
}
