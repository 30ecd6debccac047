//! Why a packet goes no further.

use std::fmt;

macro_rules! reasons {
    ($($reason:ident, $name:literal, $meaning:literal;)+) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum DropReason {
            $(#[doc = $meaning] $reason,)+
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$reason,)+];

            /// The name of its counter.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$reason => $name,)+
                }
            }
        }

        impl fmt::Display for DropReason {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self {
                    $(Self::$reason => $meaning,)+
                })
            }
        }
    };
}

reasons! {
    Malformed, "malformed", "a header is cut short or inconsistent";
    BadChecksum, "bad-checksum", "a checksum is wrong";
    NotIp, "not-ip", "the frame is neither IP nor ARP";
    OtherMac, "other-mac", "the frame is for another station";
    Multicast, "multicast", "multicast and broadcast are not routed";
    Martian, "martian", "an address may not leave its host or link";
    Boundary, "boundary", "it is for the SRv6 domain, but comes from outside";
    NoRoute, "no-route", "there is no route";
    DiscardRoute, "discard-route", "the route discards it";
    LookupLoop, "lookup-loop", "leaked routes lead in a circle";
    HopLimit, "hop-limit", "the TTL or hop limit ran out";
    TooBig, "too-big", "it is larger than the path's MTU";
    SidUnreachable, "sid-unreachable", "there is no route to the SID";
    PolicyDown, "policy-down", "its SR policy is down, and drops its traffic";
    NoSourceAddress, "no-source-address", "there is no source address for the outer header";
    SegmentsLeft, "segments-left", "the SID or address must be the last segment";
    BadSrh, "bad-srh", "the SRH's Last Entry or Segments Left is out of range";
    BadTlv, "bad-tlv", "a TLV runs past the end of the SRH";
    BadHmac, "bad-hmac", "the HMAC is wrong, or its key is unknown";
    NoHmac, "no-hmac", "an HMAC is required, and there is none";
    BadGsid, "bad-gsid", "no label stack or IPv4 tunnel, and then a SID, follows in the SRH";
    UnknownOption, "unknown-option", "an extension header has an option that may not be skipped";
    UnknownLabel, "unknown-label", "the top label is not in the MPLS table";
    UnknownVni, "unknown-vni", "no tunnel with this VNI ends here";
    Stranded, "stranded", "a compressed SID is followed by one that cannot be packed with it";
    UpperLayer, "upper-layer", "the SID does not take this payload";
    Fragment, "fragment", "fragments for the router itself are not reassembled";
    Congested, "congested", "congestion was marked on a packet without ECN";
    NoListener, "no-listener", "nothing in the router listens for it";
    InterfaceDown, "interface-down", "the interface is down or missing";
    NeighborUnresolved, "neighbor-unresolved", "the next hop does not answer";
    NeighborQueueFull, "neighbor-queue-full", "too much is waiting for next hops to answer";
    NoCircuit, "no-circuit", "no attachment circuit takes the frame's VLAN";
    NoBridge, "no-bridge", "its bridge is not installed";
    NoRemote, "no-remote", "the pseudowire has no far end";
    Blocked, "blocked", "another PE is the active one on the circuit's segment";
    BadSourceMac, "bad-source-mac", "the source MAC is zero or a group's";
    LinkControl, "link-control", "it is for the link itself, as LACP and LLDP are";
    MacLimit, "mac-limit", "the bridge has learned as many MACs as it may";
    PinnedMac, "pinned-mac", "the source MAC is sticky or frozen elsewhere, or the gateway's";
    SplitHorizon, "split-horizon", "it would go back to its circuit, or into the core again";
    NoReceiver, "no-receiver", "there is no circuit or PE to flood it to";
    Offload, "offload", "its checksum or segmentation offload cannot be done here";
    ReceiveOverflow, "receive-overflow", "it arrived faster than the engine could read";
    SendFailed, "send-failed", "the host would not send it";
}
