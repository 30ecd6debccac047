//! The making of the EVPN routes that we originate.

use ipnet::IpNet;
use sidway_wire::{
    Attributes, Color, EvpnCommunity, EvpnFields, EvpnKey, EvpnKind, Route, RouteDistinguisher,
    RouteTarget, ServiceSid,
};

#[derive(Clone)]
pub(super) struct Draft {
    route: Route,
    pub(super) attributes: Attributes,
}

impl Draft {
    pub(super) fn new(rd: RouteDistinguisher, kind: EvpnKind, fields: EvpnFields) -> Self {
        Self { route: Route::evpn(EvpnKey { rd, kind }, fields), attributes: Attributes::default() }
    }

    pub(super) fn targets(mut self, targets: impl IntoIterator<Item = RouteTarget>) -> Self {
        for community in targets.into_iter().map(Into::into) {
            if !self.attributes.extended_communities.contains(&community) {
                self.attributes.extended_communities.push(community);
            }
        }
        self
    }

    pub(super) fn color(mut self, color: Option<Color>) -> Self {
        color.inspect(|color| self.attributes.set_color(*color));
        self
    }

    pub(super) fn community(mut self, community: impl Into<Option<EvpnCommunity>>) -> Self {
        community.into().inspect(|community| self.attributes.set_evpn(*community));
        self
    }

    pub(super) fn without_sid(self) -> (Route, Attributes) {
        (self.route, self.attributes)
    }

    pub(super) fn with_sids(
        mut self,
        l2: Option<ServiceSid>,
        l3: Option<ServiceSid>,
    ) -> (Route, Attributes) {
        let placed = self.route.set_evpn_sids(&mut self.attributes, l2, l3);
        placed.expect("our own SIDs are valid, and go only on routes that take them");
        (self.route, self.attributes)
    }
}

pub(crate) fn prefix_key(rd: RouteDistinguisher, prefix: IpNet) -> EvpnKey {
    EvpnKey { rd, kind: EvpnKind::Prefix { tag: 0, prefix } }
}

/// The type 5 route for one of a VRF's exports, which has no overlay index (RFC 9136 §4.4.1).
pub(crate) fn prefix_route(
    key: EvpnKey,
    attributes: Attributes,
    sid: Option<ServiceSid>,
) -> (Route, Attributes) {
    Draft { route: Route::evpn(key, EvpnFields::default()), attributes }.with_sids(None, sid)
}
