"""The Generalized SRH draft, in the layout that we assume for it."""

import struct
from ipaddress import IPv6Address
from typing import Any

from harness import Lab, check, equal, scenario
from harness.bench import Frame, neighbor
from harness.crafted import datagram, label_stack, outer, scapy, srh
from harness.octets import packed

from .compressed import Block
from .router import LAST, NEXT, SOURCE, TIME_EXCEEDED, Router, payload

BLOCK = Block("2001:db8:b2::", 32)
NEAR, FAR = "10.0.2.1", "192.0.2.2"
UDP_PORT, VXLAN_PORT, VNI = 6080, 4789, 100


def generalized_router(lab: Lab, **settings: object) -> Router:
    router = Router(lab)
    router.sidway.set("srv6", generalized=True, **settings)
    return router


def mpls_entries(labels: list[int]) -> list[str]:
    stack = label_stack(labels, 0).ljust(-(-len(labels) // 4) * 16, b"\0")
    return [str(IPv6Address(stack[n : n + 16])) for n in range(0, len(stack), 16)]


def tunnel_entry(vni: int | None) -> str:
    first, port = (1 << 28, UDP_PORT) if vni is None else (2 << 28 | vni, VXLAN_PORT)
    return str(IPv6Address(struct.pack("!IHH", first, 4000, port) + packed(NEAR) + packed(FAR)))


def tunnel_text(vni: int | None) -> str:
    kind, port = ("udp", UDP_PORT) if vni is None else (f"vxlan {vni}", VXLAN_PORT)
    return f"{kind} {NEAR}:4000 {FAR}:{port}"


@scenario()
def gsrh_compression(lab: Lab) -> None:
    """A C-SID at each place of a G-SRH, the EOC flavour, and a headend that mixes all G-SIDs."""
    router = generalized_router(lab)
    router.sidway.add("locator", name="short", prefix="2001:db8:b2:1::/64", block_bits=48)
    own, own_last = 0x1_0071, 0x1_0072
    router.sid("End", BLOCK.sid(own), flavors=["gsid"])
    router.sid("End", BLOCK.sid(own_last), flavors=["eoc"])
    others = [n << 16 | 1 for n in range(2, 9)]
    texts = [f"{BLOCK.sid(c)} {'eoc' if c == others[-1] else 'gsid'} 48/16/16" for c in others]
    end_m, end_4 = "fc00:0:2:a::", "fc00:0:2:b::"
    flow = router.policy(1, [*texts, end_m, "mpls 16001 16002", end_4, tunnel_text(VNI), LAST])
    router.sidway.set("dataplane", encapsulation="full")
    router.start()

    inner = payload()
    for number in range(len(others)):
        csids = list(others)
        csids[number] = own_last if number + 1 == len(others) else own
        entries = [*BLOCK.entries(csids), LAST]
        states = [
            (BLOCK.sid(csid), srh(entries, len(entries) - 1 - entry, flags=position))
            for csid, (entry, position) in zip(csids, map(BLOCK.place, range(7)), strict=True)
        ] + [(LAST, srh(entries, 0))]
        onward = outer(*states[number + 1], inner, hop_limit=63)
        router.forwards(outer(*states[number], inner), onward)
        router.refuses(outer(*states[number], inner, hop_limit=1), TIME_EXCEEDED)

    # §5.1: with no segment left, CL still counts down.
    entries = BLOCK.entries([others[0], own, others[1]])
    sent = outer(BLOCK.sid(own), srh(entries, 0, flags=3), inner)
    router.forwards(
        sent, outer(BLOCK.sid(others[1]), srh(entries, 0, flags=2), inner, hop_limit=63)
    )

    entries = [*BLOCK.entries(others), end_m, *mpls_entries([16001, 16002])]
    entries += [end_4, tunnel_entry(VNI), LAST]
    header = srh(entries, len(entries) - 1)
    router.encapsulates(flow, outer(entries[0], header, datagram(*flow, 63), source=SOURCE))


@scenario()
def gsrh_mpls(lab: Lab) -> None:
    """End.M takes its label stack from one MPLS G-SID or two, which must not be the last."""
    router = generalized_router(lab)
    sid = router.sid("End.M")
    router.sidway.add("label", label=16001, interface="east", via=neighbor("east"))
    router.start()
    capture, inner = lab.capture(router.bench.router, "east"), payload()
    stacks = [list(range(16001, 16001 + count)) for count in (1, 2, 4, 5, 8)]
    for labels in stacks:
        entries = [sid, *mpls_entries(labels), NEXT, LAST]
        onward = label_stack(labels, 63) + outer(NEXT, srh(entries, 1), inner, hop_limit=63)
        sent = outer(sid, srh(entries, len(entries) - 1), inner)
        router.forwards(sent, Frame("east", onward, labelled=True))
    expected = [(",".join(map(str, labels)), NEXT) for labels in stacks]
    equal(capture.fields("mpls", "mpls.label", "ipv6.dst"), expected)
    ending = outer(sid, srh([sid, *mpls_entries([16001])], 1), inner)
    equal([frame.link for frame in router.answer(ending)], ["west"])


def check_tunnel(frame: Frame, vni: int | None, carried: bytes) -> None:
    """The TTL, the identification and the inner MAC addresses are open."""
    inet = scapy("layers.inet")
    found = inet.IP(frame.packet)
    expected = inet.IP(src=NEAR, dst=FAR, ttl=found.ttl, id=found.id, flags=found.flags)
    expected /= inet.UDP(sport=4000, dport=UDP_PORT if vni is None else VXLAN_PORT)
    if found[inet.UDP].chksum == 0:
        expected[inet.UDP].chksum = 0
    if vni is not None:
        addresses = frame.packet[36:48]
        expected /= vxlan(vni) / (addresses + b"\x86\xdd")
    equal(frame, Frame("east", bytes(expected / carried)))


def vxlan(vni: int) -> Any:
    return scapy("layers.vxlan").VXLAN(flags=8, vni=vni)


@scenario()
def gsrh_ipv4(lab: Lab) -> None:
    """End.4 and End.B4 into UDP and VXLAN tunnels, and the far end of both."""
    router = generalized_router(lab, tunnel_ports=[UDP_PORT], vxlan_vnis=[VNI])
    end_4, end = router.sid("End.4"), router.sid("End")
    bound = {vni: router.sid("End.B4", tunnel=tunnel_text(vni)) for vni in (None, VNI)}
    router.start()
    capture, inner = lab.capture(router.bench.router, "east"), payload()
    for vni, end_b4 in bound.items():
        for entries in ([end_4, tunnel_entry(vni), NEXT, LAST], [end_b4, NEXT, LAST]):
            sent = outer(entries[0], srh(entries, len(entries) - 1), inner)
            carried = outer(NEXT, srh(entries, 1), inner, hop_limit=63)
            check_tunnel(router.only_answer(sent), vni, carried)
    equal(capture.fields("vxlan", "vxlan.vni", "ipv6.dst"), [(str(VNI), NEXT)] * 2)
    for entries in ([end_4, tunnel_entry(None)], [end_4, "f000::", LAST]):
        sent = outer(end_4, srh(entries, len(entries) - 1), inner)
        equal([frame.link for frame in router.answer(sent)], ["west"])

    inet, path = scapy("layers.inet"), [end, LAST]
    carried = outer(end, srh(path, 1), inner)

    def arriving(port: int, vni: int | None = None, link: str = "west") -> Frame:
        to = "10.0.1.1" if link == "west" else "10.0.4.1"
        packet = inet.IP(src="10.1.0.9", dst=to) / inet.UDP(sport=4000, dport=port)
        if vni is not None:
            macs = {"src": "02:00:00:00:00:0a", "dst": "02:00:00:00:00:0b"}
            packet /= vxlan(vni) / scapy("layers.l2").Ether(**macs, type=0x86DD)
        return Frame(link, bytes(packet / carried))

    for tunnelled in (arriving(UDP_PORT), arriving(VXLAN_PORT, VNI)):
        router.forwards(tunnelled, outer(LAST, srh(path, 0), inner, hop_limit=63))
    strays = arriving(UDP_PORT + 1), arriving(VXLAN_PORT, VNI + 1), arriving(UDP_PORT, link="red")
    for stray in strays:
        found = router.answer(stray)
        check(all(frame.link == stray.link for frame in found), f"{stray} has led to {found}")
