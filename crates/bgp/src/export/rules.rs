//! Whether a path goes to a peer (RFC 4271 §9.2, RFC 4456 §6, RFC 9252 §2 and §3.2.1).

use std::net::IpAddr;
use std::rc::Rc;

use sidway_wire::{Community, Family, Label, Nlri, PrefixSid};

use super::rewrite::{RuleOf, SidChange, Towards};
use super::{Constraint, Rewrite};
use crate::session::Negotiated;
use crate::{LocalSid, Neighbor, Path, PeerId, SourceKind, SpeakerConfig};

/// Why a peer does not get a path.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Withheld {
    #[error("it is not the best path")]
    NotBest,
    #[error("we have restarted, and send nothing until our neighbors have sent their routes")]
    Restarting,
    #[error("it came from this neighbor")]
    SameNeighbor,
    #[error("it came from an internal neighbor, and neither is a route-reflector-client")]
    InternalToInternal,
    #[error("a well-known community keeps it from this neighbor")]
    Community,
    #[error("it has the neighbor's site of origin")]
    SiteOfOrigin,
    #[error("the neighbor has asked for none of its route targets")]
    NotWanted,
    #[error("the neighbor gets a default route of ours in its place")]
    Replaced,
    #[error("the eBGP neighbor has no export-filter (RFC 8212)")]
    NoExportFilter,
    #[error("the export filter rejects it")]
    Filtered,
    #[error("SIDs are not sent to this neighbor (send-sids)")]
    SidsNotSent,
    #[error("we would be its next hop, but cannot forward its traffic")]
    CannotServe,
    #[error("its next hop is IPv6, and the neighbor lacks the extended next hop capability")]
    NoExtendedNextHop,
    #[error("we have no IPv6 address to give as its next hop")]
    NoIpv6Address,
    #[error("its attributes do not fit in a message")]
    TooLarge,
}

/// An established peer, as export sees it.
pub(crate) struct Audience<'a> {
    pub(crate) speaker: &'a SpeakerConfig,
    pub(crate) peer: PeerId,
    pub(crate) neighbor: &'a Neighbor,
    pub(crate) negotiated: &'a Negotiated,
    /// The session's local address, and one in the other IP version.
    pub(crate) addresses: [Option<IpAddr>; 2],
    pub(crate) constraint: Option<&'a Constraint>,
    /// We pass VPN routes on to someone who takes them all, so we must ask for them all.
    pub(crate) wants_all_targets: bool,
}

impl Audience<'_> {
    /// `local_sid` is the SID by which we could serve the destination ourselves.
    pub(crate) fn offer(
        &self,
        nlri: &Nlri,
        path: &Path,
        local_sid: Option<&Rc<LocalSid>>,
    ) -> Result<(Rewrite, Label), Withheld> {
        let (neighbor, family) = (self.neighbor, nlri.family());
        let towards = self.towards(family, path)?;
        self.check_scope(nlri, path)?;
        let rule = match &neighbor.export {
            None if neighbor.needs_filters() => return Err(Withheld::NoExportFilter),
            Some(filter) if family != Family::Rtc => {
                let rule = filter.accepts(nlri, &path.attributes).ok_or(Withheld::Filtered)?;
                filter.rules.get(rule).map(|_| RuleOf(Rc::clone(filter), rule))
            }
            _ => None,
        };

        // An external next hop is of no use across a core that carries no BGP routes.
        let enters_core = path.source.kind == SourceKind::External
            && local_sid.is_some()
            && family.is_unicast()
            && neighbor.sends_sids(family);
        let ours = path.source.is_own()
            || path.attributes.next_hop.address.is_unspecified()
            || neighbor.next_hop_self()
            || (enters_core && neighbor.config.next_hop_self.is_none());
        let sid = self.sid_change(family, path, ours, local_sid)?;
        let (has_sid, label) = match &sid {
            SidChange::Keep => (ours && path.attributes.prefix_sid.is_some(), path.label),
            SidChange::Remove => (false, path.label),
            SidChange::Replace(sid) => (true, sid.label),
        };
        let next_hop = ours.then(|| self.own_next_hop(family, has_sid)).transpose()?;
        if !ours && path.attributes.next_hop.address.is_ipv6() && !self.takes_ipv6_next_hop(family)
        {
            return Err(Withheld::NoExtendedNextHop);
        }
        Ok((Rewrite { towards, next_hop, sid, rule }, label))
    }

    /// Whether the peer gets a default route of ours in this family.
    pub(super) fn gets_default(&self, family: Family) -> bool {
        let (neighbor, config) = (self.neighbor, &self.neighbor.config);
        let wanted = match family {
            Family::Rtc => config.route_reflector_client || self.wants_all_targets,
            _ => config.default_originate && family.is_unicast(),
        };
        wanted && !(neighbor.needs_filters() && neighbor.export.is_none())
    }

    pub(super) fn default_rewrite(
        &self,
        family: Family,
        sid: Option<&Rc<LocalSid>>,
    ) -> Result<Rewrite, Withheld> {
        let towards = match self.neighbor.external {
            true => Towards::External {
                keep_med: false,
                customer: false,
                keep_tunnel: false,
                as_override: None,
            },
            false => Towards::Internal,
        };
        let sid = sid.filter(|_| self.neighbor.sends_sids(family)).cloned();
        let next_hop = Some(self.own_next_hop(family, sid.is_some())?);
        Ok(Rewrite {
            towards,
            next_hop,
            sid: sid.map_or(SidChange::Keep, SidChange::Replace),
            rule: None,
        })
    }

    fn towards(&self, family: Family, path: &Path) -> Result<Towards, Withheld> {
        let (neighbor, source) = (self.neighbor, &path.source);
        Ok(match source.kind {
            _ if source.peer == Some(self.peer) => return Err(Withheld::SameNeighbor),
            _ if neighbor.external => Towards::External {
                // A MED from one neighbouring AS is not for another (RFC 4271 §5.1.4).
                keep_med: path.attributes.as_path.0.is_empty(),
                customer: neighbor.is_customer(),
                keep_tunnel: family.is_policy(),
                as_override: neighbor.config.as_override.then_some(neighbor.config.asn),
            },
            SourceKind::Local | SourceKind::External => Towards::Internal,
            SourceKind::Internal if !neighbor.config.route_reflector_client => {
                return Err(Withheld::InternalToInternal);
            }
            SourceKind::Internal | SourceKind::Client => Towards::Reflected(source.router_id),
        })
    }

    fn check_scope(&self, nlri: &Nlri, path: &Path) -> Result<(), Withheld> {
        let (neighbor, attributes, family) = (self.neighbor, &path.attributes, nlri.family());
        let forbids = |community: &Community| match *community {
            // On a policy that we originate, it is meant for the receiver (RFC 9830 §4.1).
            Community::NO_ADVERTISE => {
                !(family.is_policy() && path.source.kind == SourceKind::Local)
            }
            Community::NO_EXPORT | Community::NO_EXPORT_SUBCONFED => neighbor.external,
            _ => false,
        };
        let site = neighbor.config.site_of_origin;
        Err(if attributes.communities.iter().any(forbids) {
            Withheld::Community
        } else if site.is_some_and(|site| attributes.extended_communities.contains(&site)) {
            Withheld::SiteOfOrigin
        } else if family.is_overlay() && self.constraint.is_some_and(|c| !c.wants(attributes)) {
            Withheld::NotWanted
        } else if self.gets_default(family) && nlri.prefix().is_none_or(|p| p.prefix_len() == 0) {
            Withheld::Replaced
        } else {
            return Ok(());
        })
    }

    fn sid_change(
        &self,
        family: Family,
        path: &Path,
        ours: bool,
        local_sid: Option<&Rc<LocalSid>>,
    ) -> Result<SidChange, Withheld> {
        let has_sid = || path.attributes.prefix_sid.as_ref().is_some_and(PrefixSid::has_service);
        let takes_over = ours && path.source.kind != SourceKind::Local;
        if ours && path.unusable.is_some() {
            return Err(Withheld::CannotServe);
        }
        if !self.neighbor.sends_sids(family) {
            // A speaker that knows only MPLS would read function bits as a label.
            let srv6_only = family.is_overlay() && (takes_over || has_sid());
            return if srv6_only { Err(Withheld::SidsNotSent) } else { Ok(SidChange::Remove) };
        }
        match local_sid {
            _ if !takes_over => Ok(SidChange::Keep),
            Some(sid) => Ok(SidChange::Replace(Rc::clone(sid))),
            None if family.is_overlay() || has_sid() => Err(Withheld::CannotServe),
            None => Ok(SidChange::Remove),
        }
    }

    fn takes_ipv6_next_hop(&self, family: Family) -> bool {
        !family.carries_ipv4() || self.negotiated.extended_next_hop.contains(family)
    }

    fn own_next_hop(&self, family: Family, has_sid: bool) -> Result<IpAddr, Withheld> {
        let mut addresses = self.addresses.into_iter().flatten();
        let ipv4 = addresses.clone().find(IpAddr::is_ipv4);
        let ipv6 =
            addresses.clone().find(IpAddr::is_ipv6).filter(|_| self.takes_ipv6_next_hop(family));
        match family {
            Family::Ipv6 => return ipv6.ok_or(Withheld::NoIpv6Address),
            Family::Rtc | Family::SrPolicyIpv4 | Family::SrPolicyIpv6 => addresses.next(),
            // An egress PE gives an IPv6 address where it can (RFC 9252 §5 and §6).
            _ if has_sid || matches!(family, Family::Vpnv6 | Family::Evpn) => ipv6.or(ipv4),
            _ => ipv4.or(ipv6),
        }
        .ok_or(Withheld::NoExtendedNextHop)
    }
}
