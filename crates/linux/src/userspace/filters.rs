//! Classic BPF programs that divide an interface's frames between the host stack and the engine.
//!
//! A packet socket gets a copy of each frame, and the host stack gets the original. Left at that,
//! the host would forward transit traffic a second time, answer SIDs with errors, and let customers
//! reach its own addresses. So one program, with different verdicts, runs on both sides.

use std::net::IpAddr;

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W};
use socket2::SockFilter;

/// What the engine's own frames carry, to get past the filter on a customer interface.
pub(super) const MARK: u32 = 0x5349_4457;

const VLAN_PRESENT: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_VLAN_TAG_PRESENT) as u32;
const PACKET_MARK: u32 = (libc::SKF_AD_OFF + libc::SKF_AD_MARK) as u32;

/// Offsets in a frame.
const ETHER_TYPE: u32 = 12;
const IPV4_DESTINATION: u32 = 30;
const IPV6_NEXT_HEADER: u32 = 20;
const IPV6_DESTINATION: u32 = 38;
const ICMPV6_TYPE: u32 = 54;

/// A socket takes this much of a frame; to traffic control, it is TC_ACT_UNSPEC.
const PASS: u32 = u32::MAX;
const TC_ACT_SHOT: u32 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Host,
    Engine,
}

impl Side {
    fn verdict(self, owner: Self) -> u32 {
        match self {
            _ if self == owner => PASS,
            Self::Host => TC_ACT_SHOT,
            Self::Engine => 0,
        }
    }
}

#[derive(Default)]
pub(super) struct Program(Vec<(u16, u8, u8, u32)>);

impl Program {
    /// For a core interface. The host keeps all that is for its `addresses`, for a group or not
    /// IP; both sides hear ARP and neighbour discovery.
    pub(super) fn core(side: Side, addresses: &[IpAddr]) -> Self {
        let (host, engine) = (side.verdict(Side::Host), side.verdict(Side::Engine));
        let mut program = Self::default();
        program.load(BPF_W, VLAN_PRESENT).end_if(BPF_JEQ, 1, host);
        program.load(BPF_H, ETHER_TYPE).end_if(BPF_JEQ, libc::ETH_P_ARP as u32, PASS);
        for kind in [135, 136] {
            let discovery = [
                (BPF_H, ETHER_TYPE, libc::ETH_P_IPV6 as u32),
                (BPF_B, IPV6_NEXT_HEADER, 58),
                (BPF_B, ICMPV6_TYPE, kind),
            ];
            program.end_if_all(&discovery, PASS);
        }
        program.load(BPF_B, 0).end_if(BPF_JSET, 1, host);
        program.end_if_all(
            &[(BPF_H, ETHER_TYPE, libc::ETH_P_IPV6 as u32), (BPF_H, IPV6_DESTINATION, 0xfe80)],
            host,
        );
        for address in addresses {
            let (ether_type, offset, octets) = match address {
                IpAddr::V4(address) => {
                    (libc::ETH_P_IP, IPV4_DESTINATION, address.octets().to_vec())
                }
                IpAddr::V6(address) => {
                    (libc::ETH_P_IPV6, IPV6_DESTINATION, address.octets().to_vec())
                }
            };
            let words = (offset..)
                .step_by(4)
                .zip(octets.as_chunks().0)
                .map(|(at, word)| (BPF_W, at, u32::from_be_bytes(*word)));
            program.end_if_all(
                &[(BPF_H, ETHER_TYPE, ether_type as u32)]
                    .into_iter()
                    .chain(words)
                    .collect::<Vec<_>>(),
                host,
            );
        }
        program.load(BPF_H, ETHER_TYPE).end_if(BPF_JEQ, libc::ETH_P_IP as u32, engine);
        program.end_if(BPF_JEQ, libc::ETH_P_IPV6 as u32, engine).end(host);
        program
    }

    /// For a customer interface, of which the host gets nothing. Tagged frames go to neither side.
    pub(super) fn customer(side: Side) -> Self {
        let mut program = Self::default();
        if side == Side::Engine {
            program.load(BPF_W, VLAN_PRESENT).end_if(BPF_JEQ, 1, 0);
        }
        program.end(side.verdict(Side::Engine));
        program
    }

    /// Lets only the engine send on a customer interface.
    pub(super) fn customer_egress() -> Self {
        let mut program = Self::default();
        program.load(BPF_W, PACKET_MARK).end_if(BPF_JEQ, MARK, PASS).end(TC_ACT_SHOT);
        program
    }

    pub(super) fn for_socket(&self) -> Vec<SockFilter> {
        self.0.iter().map(|&(code, yes, no, value)| SockFilter::new(code, yes, no, value)).collect()
    }

    /// As an array of `struct sock_filter`.
    pub(super) fn octets(&self) -> Vec<u8> {
        let octets = |&(code, yes, no, value): &(u16, u8, u8, u32)| {
            [&code.to_ne_bytes()[..], &[yes, no], &value.to_ne_bytes()].concat()
        };
        self.0.iter().flat_map(octets).collect()
    }

    fn push(&mut self, code: u32, skip_unless: u8, value: u32) -> &mut Self {
        self.0.push((code as u16, 0, skip_unless, value));
        self
    }

    fn load(&mut self, size: u32, offset: u32) -> &mut Self {
        self.push(BPF_LD | size | BPF_ABS, 0, offset)
    }

    fn end(&mut self, verdict: u32) -> &mut Self {
        self.push(BPF_RET, 0, verdict)
    }

    fn end_if(&mut self, test: u32, value: u32, verdict: u32) -> &mut Self {
        self.push(BPF_JMP | test, 1, value).end(verdict)
    }

    /// Each field is a size, an offset, and the value that it must have.
    fn end_if_all(&mut self, fields: &[(u32, u32, u32)], verdict: u32) {
        for (index, &(size, offset, value)) in fields.iter().enumerate() {
            let later = 2 * (fields.len() - 1 - index) as u8;
            self.load(size, offset).push(BPF_JMP | BPF_JEQ, later + 1, value);
        }
        self.end(verdict);
    }
}
