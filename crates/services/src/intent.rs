//! What the operator says about services. The field names are the configuration's keys.

use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sidway_bgp::Filter;
use sidway_fib::{Payload, Settings};
use sidway_wire::{Color, ColorOnly, PolicyKey, RouteDistinguisher, RouteTarget};

use crate::{
    BridgeConfig, LabelConfig, Locator, PolicyConfig, PseudowireConfig, SegmentConfig, StaticSid,
    Target, VlanConfig,
};

/// It must have been validated: names are unique and refer to something.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Intent {
    pub settings: Settings,
    pub global: GlobalConfig,
    pub locators: Vec<Locator>,
    pub interfaces: Vec<InterfaceConfig>,
    pub routes: Vec<StaticRoute>,
    pub vrfs: Vec<VrfConfig>,
    pub sids: Vec<StaticSid>,
    pub labels: Vec<LabelConfig>,
    pub filters: Vec<Rc<Filter>>,
    pub policies: Vec<PolicyConfig>,
    pub bridges: Vec<BridgeConfig>,
    pub pseudowires: Vec<PseudowireConfig>,
    pub segments: Vec<SegmentConfig>,
    /// For the policies that do not say.
    pub omit_last_segment: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct InterfaceConfig {
    pub name: String,
    pub vrf: Option<String>,
    #[serde(default)]
    pub addresses: Vec<IpNet>,
    /// It leads out of the SRv6 domain, although it is in the global table.
    #[serde(default)]
    pub external: bool,
    /// These two take the frames that none of `vlans` does.
    pub bridge: Option<String>,
    pub pseudowire: Option<String>,
    #[serde(default, rename = "vlan")]
    pub vlans: Vec<VlanConfig>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct StaticRoute {
    pub prefix: IpNet,
    pub vrf: Option<String>,
    pub via: Option<IpAddr>,
    pub interface: Option<String>,
    #[serde(default)]
    pub discard: bool,
    pub segments: Option<Vec<Ipv6Addr>>,
    /// These two name a policy, and `sid` follows its segments.
    pub color: Option<u32>,
    pub endpoint: Option<IpAddr>,
    pub sid: Option<Ipv6Addr>,
}

impl StaticRoute {
    pub fn target(&self) -> Option<Target> {
        Some(match &self.segments {
            Some(segments) => Target::Segments(segments.clone()),
            None => {
                Target::Policy(PolicyKey { color: self.color?, endpoint: self.endpoint? }, self.sid)
            }
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct VrfConfig {
    pub name: String,
    pub rd: RouteDistinguisher,
    #[serde(default)]
    pub route_targets: Vec<RouteTarget>,
    #[serde(default)]
    pub import_targets: Vec<RouteTarget>,
    #[serde(default)]
    pub export_targets: Vec<RouteTarget>,
    pub import_filter: Option<String>,
    pub export_filter: Option<String>,
    pub locator: Option<String>,
    pub sid_mode: Option<SidMode>,
    pub sid: Option<Ipv6Addr>,
    pub ipv4_sid: Option<Ipv6Addr>,
    pub ipv6_sid: Option<Ipv6Addr>,
    /// For its exports.
    pub color: Option<u32>,
    pub color_only: Option<ColorOnly>,
    /// Whether its exports are EVPN routes of type 5 too. An [`Intent`] always says.
    pub evpn: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct GlobalConfig {
    /// What we originate in the `ipv4` and `ipv6` families.
    pub advertise: Vec<Advertised>,
    /// Whether global routes get a SID of ours (RFC 9252 §5.3 and §5.4).
    pub srv6: bool,
    pub locator: Option<String>,
    pub sid_mode: Option<SidMode>,
    pub sid: Option<Ipv6Addr>,
    pub ipv4_sid: Option<Ipv6Addr>,
    pub ipv6_sid: Option<Ipv6Addr>,
}

impl Default for GlobalConfig {
    fn default() -> Self {
        let (locator, sid_mode, sid, ipv4_sid, ipv6_sid) = Default::default();
        let advertise = vec![Advertised::Locators];
        Self { advertise, srv6: false, locator, sid_mode, sid, ipv4_sid, ipv6_sid }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Advertised {
    Locators,
    Connected,
    Static,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SidMode {
    /// End.DT4 and End.DT6.
    PerFamily,
    /// One End.DT46.
    PerVrf,
    /// End.DX4 and End.DX6 for each next hop, beside the SIDs for all other routes.
    PerCe,
}

/// How a VRF or the global table gets its SIDs.
#[derive(Debug, Clone, Copy)]
pub struct SidPlan<'a> {
    pub locator: Option<&'a str>,
    pub mode: Option<SidMode>,
    pub sid: Option<Ipv6Addr>,
    pub ipv4_sid: Option<Ipv6Addr>,
    pub ipv6_sid: Option<Ipv6Addr>,
}

impl SidPlan<'_> {
    /// Whether one End.DT46 serves both families.
    pub fn has_one_sid(self) -> bool {
        self.mode == Some(SidMode::PerVrf) || self.sid.is_some()
    }

    /// The table's End.DT SIDs, each with its explicit address if it has one.
    pub(crate) fn table_sids(self) -> Vec<(Payload, Option<Ipv6Addr>)> {
        if self.has_one_sid() {
            vec![(Payload::Ip, self.sid)]
        } else {
            vec![(Payload::Ipv4, self.ipv4_sid), (Payload::Ipv6, self.ipv6_sid)]
        }
    }
}

/// Those for both directions together with those for one.
pub(crate) fn targets(both: &[RouteTarget], more: &[RouteTarget]) -> Vec<RouteTarget> {
    let mut targets = [both, more].concat();
    targets.sort_unstable();
    targets.dedup();
    targets
}

impl VrfConfig {
    pub fn imports(&self) -> Vec<RouteTarget> {
        targets(&self.route_targets, &self.import_targets)
    }

    pub fn exports(&self) -> Vec<RouteTarget> {
        targets(&self.route_targets, &self.export_targets)
    }

    pub(crate) fn uses_evpn(&self) -> bool {
        self.evpn == Some(true)
    }

    pub(crate) fn color(&self) -> Option<Color> {
        self.color.map(|value| Color { value, only: self.color_only })
    }

    pub fn sid_plan(&self) -> SidPlan<'_> {
        let Self { sid_mode: mode, sid, ipv4_sid, ipv6_sid, .. } = *self;
        SidPlan { locator: self.locator.as_deref(), mode, sid, ipv4_sid, ipv6_sid }
    }
}

impl GlobalConfig {
    pub fn sid_plan(&self) -> SidPlan<'_> {
        let Self { sid_mode: mode, sid, ipv4_sid, ipv6_sid, .. } = *self;
        SidPlan { locator: self.locator.as_deref(), mode, sid, ipv4_sid, ipv6_sid }
    }
}

impl Intent {
    /// The filter of that name, be it written down or built in.
    pub fn filter(&self, name: Option<&str>) -> Option<Rc<Filter>> {
        let name = name?;
        let written = self.filters.iter().find(|filter| filter.name == name).cloned();
        written.or_else(|| Filter::built_in(name).map(Rc::new))
    }
}
