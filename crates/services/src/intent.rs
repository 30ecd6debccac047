//! What the operator says about services. The field names are the configuration's keys.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::rc::Rc;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use sidway_bgp::Filter;
use sidway_fib::{Encapsulation, Flavors, Payload, Settings};
use sidway_wire::{
    Behavior, Color, ColorOnly, ParseError, PolicyKey, RouteDistinguisher, RouteTarget,
};

use crate::{
    BridgeConfig, Locator, PolicyConfig, PseudowireConfig, SegmentConfig, Target, VlanConfig,
    binding_encapsulation,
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

/// A SID that is served, but that no route of ours advertises.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct StaticSid {
    pub address: Ipv6Addr,
    pub behavior: Behavior,
    pub vrf: Option<String>,
    pub interface: Option<String>,
    pub via: Option<IpAddr>,
    #[serde(default)]
    pub flavors: Vec<Flavor>,
    pub segments: Option<Vec<Ipv6Addr>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SidKind {
    Node,
    Adjacency,
    Binding(Encapsulation),
    Table(Payload),
    CrossConnect(Payload),
}

impl StaticSid {
    /// `None` for a behaviour that we do not serve.
    pub fn kind(&self) -> Option<SidKind> {
        Some(match self.behavior {
            Behavior::END => SidKind::Node,
            Behavior::END_X => SidKind::Adjacency,
            Behavior::END_DT4 => SidKind::Table(Payload::Ipv4),
            Behavior::END_DT6 => SidKind::Table(Payload::Ipv6),
            Behavior::END_DT46 => SidKind::Table(Payload::Ip),
            Behavior::END_DX4 => SidKind::CrossConnect(Payload::Ipv4),
            Behavior::END_DX6 => SidKind::CrossConnect(Payload::Ipv6),
            other => SidKind::Binding(binding_encapsulation(other)?),
        })
    }

    pub(crate) fn flavor_set(&self) -> Flavors {
        let has = |flavor| self.flavors.contains(&flavor);
        Flavors { psp: has(Flavor::Psp), usd: has(Flavor::Usd) }
    }
}

/// RFC 8986 §4.16 and RFC 9800. Which of them are served is the backend's to say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    Psp,
    Usp,
    Usd,
    NextCsid,
    ReplaceCsid,
}

impl Flavor {
    const NAMES: [(Self, &str); 5] = [
        (Self::Psp, "psp"),
        (Self::Usp, "usp"),
        (Self::Usd, "usd"),
        (Self::NextCsid, "next-csid"),
        (Self::ReplaceCsid, "replace-csid"),
    ];
}

impl FromStr for Flavor {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let found = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text));
        found.map(|(flavor, _)| *flavor).ok_or_else(|| ParseError::new(text, "a flavor"))
    }
}

impl fmt::Display for Flavor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES[*self as usize].1)
    }
}

sidway_wire::serde_as_text!(Flavor);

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
