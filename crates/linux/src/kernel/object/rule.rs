//! Routing rules (linux/fib_rules.h).

use ipnet::IpNet;
use libc::{RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_DUMP};

use super::{Attributes, Family, Fields, Message};

const DESTINATION: u16 = 1;
const SOURCE: u16 = 2;
const INLET: u16 = 3;
const PRIORITY: u16 = 6;
const SUPPRESSED_GROUP: u16 = 13;
const TABLE: u16 = 15;
const VRF: u16 = 19;
const OWNER: u16 = 21;

const LOOK_UP: u8 = 1;
const BLACKHOLE: u8 = 6;
const INVERT: u32 = 2;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rule {
    pub(crate) priority: u32,
    pub(crate) family: Family,
    /// The device that the packet arrives on, which need not exist yet. `lo` stands for the host.
    pub(crate) inlet: Option<String>,
    pub(crate) from: Option<IpNet>,
    pub(crate) to: Option<IpNet>,
    /// It is for the packets that do not match.
    pub(crate) inverted: bool,
    pub(crate) verdict: Verdict,
    pub(crate) protocol: u8,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Table(u32),
    /// A route through a device of this group counts as no answer.
    TableExcept {
        table: u32,
        group: u32,
    },
    /// The table of the VRF that the packet belongs to, if any.
    Vrf,
    Drop,
}

impl Rule {
    pub(crate) fn add(&self) -> Message {
        self.message(RTM_NEWRULE, NLM_F_CREATE)
    }

    pub(crate) fn remove(&self) -> Message {
        self.message(RTM_DELRULE, 0)
    }

    pub(crate) fn dump(family: Family) -> Message {
        let header = [family as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        Message::new(RTM_GETRULE, NLM_F_DUMP, &header, Attributes::default())
    }

    /// `None` if its action is none of ours.
    pub(crate) fn read(body: &[u8]) -> Option<Self> {
        let ([family, to, from, _, _, _, _, action, flags @ ..], fields) =
            Fields::after::<12>(body)?;
        let prefix = |kind, length| IpNet::new(fields.address(kind)?, length).ok();
        let verdict = match (action, fields.number(SUPPRESSED_GROUP)) {
            (BLACKHOLE, _) => Verdict::Drop,
            (LOOK_UP, _) if fields.get(VRF).is_some() => Verdict::Vrf,
            (LOOK_UP, None) => Verdict::Table(fields.number(TABLE)?),
            (LOOK_UP, Some(group)) => Verdict::TableExcept { table: fields.number(TABLE)?, group },
            _ => return None,
        };
        Some(Self {
            priority: fields.number(PRIORITY).unwrap_or(0),
            family: Family::read(family)?,
            inlet: fields.text(INLET),
            from: prefix(SOURCE, from),
            to: prefix(DESTINATION, to),
            inverted: u32::from_ne_bytes(flags) & INVERT != 0,
            verdict,
            protocol: fields.array(OWNER).map_or(0, u8::from_ne_bytes),
        })
    }

    fn message(&self, kind: u16, flags: u16) -> Message {
        let out = Attributes::default()
            .number(PRIORITY, self.priority)
            .with(OWNER, [self.protocol])
            .optional(self.inlet.as_ref(), |out, name| out.text(INLET, name))
            .optional(self.from, |out, from| out.address(SOURCE, from.addr()))
            .optional(self.to, |out, to| out.address(DESTINATION, to.addr()));
        let (action, out) = match self.verdict {
            Verdict::Table(table) => (LOOK_UP, out.number(TABLE, table)),
            Verdict::TableExcept { table, group } => {
                (LOOK_UP, out.number(TABLE, table).number(SUPPRESSED_GROUP, group))
            }
            Verdict::Vrf => (LOOK_UP, out.with(VRF, [1])),
            Verdict::Drop => (BLACKHOLE, out),
        };
        let [to, from] = [self.to, self.from].map(|prefix| prefix.map_or(0, |p| p.prefix_len()));
        let invert = if self.inverted { INVERT } else { 0 };
        let header = [[self.family as u8, to, from, 0], [0, 0, 0, action], invert.to_ne_bytes()];
        Message::new(kind, flags, header.as_flattened(), out)
    }
}
