//! An assembler for the classic BPF that sockets and traffic filters run.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
use socket2::SockFilter;

/// Offsets in a frame.
pub(crate) const ETHER_TYPE: u32 = 12;
pub(crate) const IPV4_PROTOCOL: u32 = 23;
pub(crate) const IPV4_DESTINATION: u32 = 30;
pub(crate) const IPV6_NEXT_HEADER: u32 = 20;
pub(crate) const IPV6_DESTINATION: u32 = 38;
pub(crate) const ICMPV6_TYPE: u32 = 54;

/// A socket takes this much of a frame; to traffic control, it is TC_ACT_UNSPEC.
pub(crate) const PASS: u32 = u32::MAX;
pub(crate) const TC_ACT_SHOT: u32 = 2;

#[derive(Default)]
pub(crate) struct Program(Vec<(u16, u8, u8, u32)>);

impl Program {
    pub(crate) fn for_socket(&self) -> Vec<SockFilter> {
        self.0.iter().map(|&(code, yes, no, value)| SockFilter::new(code, yes, no, value)).collect()
    }

    /// As an array of `struct sock_filter`.
    pub(crate) fn octets(&self) -> Vec<u8> {
        let octets = |&(code, yes, no, value): &(u16, u8, u8, u32)| {
            [&code.to_ne_bytes()[..], &[yes, no], &value.to_ne_bytes()].concat()
        };
        self.0.iter().flat_map(octets).collect()
    }

    fn push(&mut self, code: u32, skip_unless: u8, value: u32) -> &mut Self {
        self.0.push((code as u16, 0, skip_unless, value));
        self
    }

    pub(crate) fn load(&mut self, size: u32, offset: u32) -> &mut Self {
        self.push(BPF_LD | size | BPF_ABS, 0, offset)
    }

    pub(crate) fn end(&mut self, verdict: u32) -> &mut Self {
        self.push(BPF_RET, 0, verdict)
    }

    pub(crate) fn end_if(&mut self, test: u32, value: u32, verdict: u32) -> &mut Self {
        self.push(BPF_JMP | test, 1, value).end(verdict)
    }

    /// Each field is a size, an offset, and the value that it must have.
    pub(crate) fn end_if_all(&mut self, fields: &[(u32, u32, u32)], verdict: u32) {
        for (index, &(size, offset, value)) in fields.iter().enumerate() {
            let later = 2 * (fields.len() - 1 - index) as u8;
            self.load(size, offset).push(BPF_JMP | BPF_JEQ, later + 1, value);
        }
        self.end(verdict);
    }
}
