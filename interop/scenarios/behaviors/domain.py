"""What guards the domain, and errors from inside it (RFC 8754 §2.1.2, §5.1 and §5.4)."""

import hmac
from typing import Any

from harness import Lab, equal, scenario
from harness.bench import Frame, Route
from harness.crafted import SENDER, datagram, outer, scapy, srh
from harness.octets import IcmpError, packed

from .router import FLOWS, LAST, NEXT, PARAMETER_PROBLEM, SOURCE, Router, payload

SECRETS = {7: "the old key", 8: "the new key"}


def signature(
    entries: list[str], key: int, *, reduced: bool = False, source: str = SENDER, secret: str = ""
) -> Any:
    """RFC 8754 §2.1.2.1."""
    fields = bytes([reduced << 7, 0]) + key.to_bytes(4)
    text = packed(source) + bytes([len(entries) - 1, 0]) + fields
    text += b"".join(map(packed, reversed(entries)))
    value = fields + hmac.digest((secret or SECRETS[key]).encode(), text, "sha256")
    # scapy's own HMAC TLV has two octets of length.
    return scapy().IPv6ExtHdrSegmentRoutingTLV(type=5, len=len(value), value=value)


@scenario()
def hmac_of_the_rfc(lab: Lab) -> None:
    """HMACs that Python computes are verified, under two keys, and ours are the same as those."""
    router = Router(lab)
    sid, service = router.sid("End"), router.sid("End.DT46", vrf="red")
    flow = router.policy(1, [NEXT, LAST])
    settings: dict[str, object] = {"keys": [{"id": k, "secret": s} for k, s in SECRETS.items()]}
    router.sidway.set("srv6", hmac=settings)
    router.start()
    path, inner = [sid, NEXT, LAST], payload()

    def accepted(entries: list[str], *tlvs: Any) -> None:
        before, after = (srh(entries, left, tlv_objects=list(tlvs)) for left in (2, 1))
        router.forwards(outer(sid, before, inner), outer(NEXT, after, inner, hop_limit=63))

    def refused(entries: list[str], tlv: Any, left: int = 2, to: str = sid) -> None:
        sent = outer(to, srh(entries, left, tlv_objects=[tlv]), inner)
        router.refuses(sent, PARAMETER_PROBLEM, 0, 48 + 16 * len(entries))

    accepted(path)
    for key in SECRETS:
        accepted(path, signature(path, key))
        accepted(path[1:], signature(path[1:], key, reduced=True))
    accepted(path, scapy().IPv6ExtHdrSegmentRoutingTLVPadN(padding=bytes(6)), signature(path, 7))
    refused(path[1:], signature(path[1:], 7))
    refused([sid, NEXT, NEXT], signature(path, 7))
    refused(path, signature(path, 7), left=1)
    refused(path, signature(path, 7, source="fc00:0:9::2"))
    refused(path, signature(path, 7, secret=SECRETS[8]))
    refused(path, signature(path, 9, secret=SECRETS[7]))
    ending = [NEXT, service]
    signed = outer(service, srh(ending, 0, tlv_objects=[signature(ending, 8)]), inner)
    router.forwards(signed, datagram(*FLOWS[0], hop_limit=63), "red")
    refused(ending, signature(ending, 8, secret="a guess"), left=0, to=service)

    for key, encapsulation in ((7, "full"), (8, "reduced")):
        settings["sign"], reduced = key, encapsulation == "reduced"
        router.sidway.set("dataplane", encapsulation=encapsulation)
        router.reload()
        entries = [NEXT, LAST][reduced:]
        tlv = signature(entries, key, reduced=reduced, source=SOURCE)
        header = srh(entries, 1, tlv_objects=[tlv])
        router.encapsulates(flow, outer(NEXT, header, datagram(*flow, 63), source=SOURCE))

    settings.update(keys=[{"id": 8, "secret": SECRETS[8]}], require=True)
    router.reload()
    accepted(path, signature(path, 8))
    refused(path, signature(path, 7))
    for unsigned in (outer(sid, srh(path, 2), inner), outer(service, inner)):
        equal([frame for frame in router.answer(unsigned) if frame.link != "west"], [])


@scenario()
def trusted_sources(lab: Lab) -> None:
    """Only trusted sources reach our SIDs, though others' packets are still routed."""
    router = Router(lab)
    sid, service = router.sid("End"), router.sid("End.DT46", vrf="red")
    router.sidway.set("srv6", trusted_sources=["fc00::/16"])
    router.start()
    path, inner, stranger = [sid, LAST], payload(), "fd00:1::9"
    onward = outer(LAST, srh(path, 0), inner, hop_limit=63)
    router.forwards(outer(sid, srh(path, 1), inner), onward)
    router.forwards(outer(service, inner), datagram(*FLOWS[0], hop_limit=63), "red")
    router.drops(outer(sid, srh(path, 1), inner, source=stranger))
    router.drops(outer(service, inner, source=stranger))
    router.drops(outer(sid, scapy().ICMPv6EchoRequest(), source=stranger))
    router.forwards(datagram(stranger, FLOWS[1][1]), datagram(stranger, FLOWS[1][1], 63))


@scenario()
def core_errors_relayed(lab: Lab) -> None:
    """Errors about our outer packets reach the customer, in the right one of two equal VRFs."""
    services = {"red": "fc00:0:2:d1::", "blue": "fc00:0:2:d2::"}
    sites, remote = ("10.200.0.0/16", "fd00:200::/32"), ("10.99.0.0/16", "fd00:99::/32")
    router = Router(lab, *(Route(prefix, vrf) for prefix in sites for vrf in services))
    for vrf, service in services.items():
        for prefix in remote:
            router.sidway.add("route", prefix=prefix, vrf=vrf, segments=[NEXT, service])
    router.start()

    def from_core(error: Any, about: bytes) -> bytes:
        return outer(SOURCE, error / about[: 1280 - 48])

    too_big, expired = scapy().ICMPv6PacketTooBig(mtu=1400), scapy().ICMPv6TimeExceeded()
    # RFC 2473 §8.2 and §8.3: the tunnel is a link, whose far end has not been reached.
    flows = (
        (("10.200.0.9", "10.99.0.7"), (3, 4), (3, 1)),
        (("fd00:200::9", "fd00:99::7"), (2, 0), (1, 3)),
    )
    for vrf in services:
        for flow, as_too_big, as_unreachable in flows:
            sent, inner = (datagram(*flow, hop_limit, size=1400) for hop_limit in (64, 63))
            tunnelled = router.only_answer(Frame(vrf, sent)).packet
            overhead = len(tunnelled) - len(inner)
            quote = inner[: 1280 - 48 - overhead]
            relayed = IcmpError.about(quote, vrf, *as_too_big, 1400 - overhead)
            router.reports(from_core(too_big, tunnelled), relayed)
            relayed = IcmpError.about(quote, vrf, *as_unreachable)
            router.reports(from_core(expired, tunnelled), relayed)
            # No route of ours has this SID.
            equal(router.answer(from_core(too_big, outer(LAST, inner, source=SOURCE))), [])
