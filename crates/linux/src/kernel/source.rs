//! The source address of outer headers, which Linux keeps for the whole namespace.

use std::io;
use std::net::Ipv6Addr;

use libc::{CTRL_ATTR_FAMILY_ID, CTRL_ATTR_FAMILY_NAME, CTRL_CMD_GETFAMILY, GENL_ID_CTRL};
use rtnetlink::sys::protocols::NETLINK_GENERIC;

use super::channel::{Channel, Refused, Writer};
use super::object::{Attributes, Fields, Message};

const SET: u8 = 3;
const GET: u8 = 4;
const ADDRESS: u16 = 1;

pub(super) struct TunnelSource {
    channel: Channel,
    family: u16,
    /// What to go back to, once we have set one.
    before: Option<Ipv6Addr>,
}

impl TunnelSource {
    pub(super) fn open() -> io::Result<Self> {
        let mut channel = Channel::open(NETLINK_GENERIC)?;
        let name = Attributes::default().text(CTRL_ATTR_FAMILY_NAME as u16, "SEG6");
        let family =
            channel.ask(&request(GENL_ID_CTRL as u16, CTRL_CMD_GETFAMILY as u8, name), |body| {
                Fields::after::<4>(body)?
                    .1
                    .array(CTRL_ATTR_FAMILY_ID as u16)
                    .map(u16::from_ne_bytes)
            })?;
        Ok(Self { channel, family: family.ok_or(io::ErrorKind::Unsupported)?, before: None })
    }

    pub(super) fn set(&mut self, wanted: Option<Ipv6Addr>) -> Result<(), Refused> {
        let read =
            |body: &[u8]| Fields::after::<4>(body)?.1.array::<16>(ADDRESS).map(Ipv6Addr::from);
        let found = self.channel.ask(&request(self.family, GET, Attributes::default()), read)?;
        let address = match wanted {
            Some(wanted) => {
                // If it is ours already, an earlier run has set it.
                let foreign = found.filter(|found| *found != wanted);
                self.before.get_or_insert(foreign.unwrap_or(Ipv6Addr::UNSPECIFIED));
                Some(wanted)
            }
            None => self.before.take(),
        };
        let Some(address) = address.filter(|_| address != found) else { return Ok(()) };
        let attributes = Attributes::default().with(ADDRESS, address.octets());
        self.channel.write_one(request(self.family, SET, attributes))
    }
}

fn request(family: u16, command: u8, attributes: Attributes) -> Message {
    Message::new(family, 0, &[command, 1, 0, 0], attributes)
}
