"""The flavours, adjacency sets, End.BM and upper layers of RFC 8986."""

from collections import Counter
from itertools import combinations

from harness import Lab, becomes, check, equal, scenario
from harness.bench import Frame, neighbor
from harness.crafted import SENDER, datagram, label_stack, outer, scapy, srh
from harness.octets import IcmpError
from harness.sidway import Table

from .router import (
    FLOWS,
    LAST,
    NEXT,
    PARAMETER_PROBLEM,
    SEGMENTS_LEFT,
    TIME_EXCEEDED,
    Router,
    payload,
)

SR_UPPER_LAYER = 4


def check_flavors(router: Router, sid: str, flavors: tuple[str, ...], link: str) -> None:
    """RFC 8986 §4.16."""
    inner, path = payload(), [sid, NEXT, LAST]
    onward = outer(NEXT, srh(path, 1), inner, hop_limit=63)
    router.forwards(outer(sid, srh(path, 2), inner), onward, link)

    spent = [] if "psp" in flavors else [srh([sid, LAST], 0)]
    sent = outer(sid, srh([sid, LAST], 1), inner)
    router.forwards(sent, outer(LAST, *spent, inner, hop_limit=63), link)

    # USP shows where a second SRH follows the finished one.
    finished = srh([NEXT, sid], 0)
    kept = [] if "usp" in flavors else [finished]
    sent = outer(sid, finished, srh(path, 2), inner)
    router.forwards(sent, outer(NEXT, *kept, srh(path, 1), inner, hop_limit=63), link)

    for flow in FLOWS:
        inner = datagram(*flow)
        for headers, left_on in (([finished], kept), ([], [])):
            sent = outer(sid, *headers, inner)
            if "usd" in flavors:
                router.forwards(sent, datagram(*flow, hop_limit=63), link)
            else:
                quote = outer(sid, *left_on, inner)
                pointer = len(quote) - len(inner)
                error = IcmpError.about(quote, "west", PARAMETER_PROBLEM, SR_UPPER_LAYER, pointer)
                router.reports(sent, error)


@scenario()
def flavors(lab: Lab) -> None:
    """Each combination of PSP, USP and USD, on End, End.X and End.T."""
    router = Router(lab)
    behaviors: tuple[tuple[str, str, Table], ...] = (
        ("End", "east", {}),
        ("End.X", "side", {"interface": "side", "via": neighbor("side")}),
        ("End.T", "red", {"vrf": "red"}),
    )
    sids = [
        (router.sid(behavior, flavors=list(chosen), **keys), chosen, link)
        for behavior, link, keys in behaviors
        for count in range(4)
        for chosen in combinations(("psp", "usp", "usd"), count)
    ]
    router.start()
    for sid, chosen, link in sids:
        check_flavors(router, sid, chosen, link)


@scenario()
def adjacency_set(lab: Lab) -> None:
    """End.X shares flows among its adjacencies by flow label, and does without one that is down."""
    router, links = Router(lab), ("east", "side")
    sid = router.sid("End.X", adjacencies=[{"interface": n, "via": neighbor(n)} for n in links])
    router.start()
    path, inner = [sid, LAST], payload()
    onward = {
        outer(LAST, srh(path, 0), inner, hop_limit=63, flow_label=label): Frame(
            "west", outer(sid, srh(path, 1), inner, flow_label=label)
        )
        for label in range(1, 201)
    }

    def choices() -> dict[bytes, str]:
        sent = list(onward.values())
        found = [
            f for n in range(0, len(sent), 50) for f in router.bench.exchange(*sent[n : n + 50])
        ]
        equal(len(found), len({frame.packet for frame in found}))
        return {frame.packet: frame.link for frame in found}

    first = choices()
    equal(first.keys(), onward.keys())
    shares = Counter(first.values())
    # Five standard deviations.
    check(all(65 <= shares[link] <= 135 for link in links), shares)
    equal(choices(), first)
    router.bench.unplug("side")
    becomes(choices, dict.fromkeys(onward, "east"))


@scenario()
def mpls_binding(lab: Lab) -> None:
    """End.BM's label stack on the wire, and the static labels that carry it on."""
    router = Router(lab)
    sid = router.sid("End.BM", labels=[16001, 16002, 16003])
    east = {"interface": "east", "via": neighbor("east")}
    router.sidway.add("label", label=16001, **east)
    router.sidway.add("label", label=17001, swap=17002, **east)
    router.sidway.add("label", label=17003, swap=3, **east)
    router.sidway.add("label", label=17004)
    router.start()
    capture = lab.capture(router.bench.router, "east")
    path, inner = [sid, LAST], payload()
    onward = outer(LAST, srh(path, 0), inner, hop_limit=63)
    stack = label_stack([16001, 16002, 16003], 63)
    router.forwards(outer(sid, srh(path, 1), inner), Frame("east", stack + onward, labelled=True))
    equal(
        capture.fields("mpls", "mpls.label", "mpls.bottom", "ipv6.dst", "_ws.expert.message"),
        [("16001,16002,16003", "0,0,1", LAST, "")],
    )
    router.refuses(outer(sid, srh(path, 1), inner, hop_limit=1), TIME_EXCEEDED)
    router.refuses(outer(sid, srh(path, 3), inner), PARAMETER_PROBLEM, 0, SEGMENTS_LEFT)

    def labelled(label: int, ttl: int = 63, link: str = "west") -> Frame:
        return Frame(link, label_stack([label], ttl) + onward, labelled=True)

    router.forwards(labelled(17001), labelled(17002, 62, "east"))
    router.forwards(labelled(17003), onward)
    router.forwards(labelled(17004), outer(LAST, srh(path, 0), inner, hop_limit=62))
    router.drops(labelled(17001, ttl=1))
    router.drops(labelled(18000))
    router.drops(labelled(17001, link="red"))


@scenario()
def ping_to_sid(lab: Lab) -> None:
    """A SID answers ping and UDP where `upper-layers` allows it, and else with an error."""
    router = Router(lab)
    sids = router.sid("End"), router.sid("End.DT46", vrf="red")
    router.start()
    echo = {"id": 7, "seq": 9, "data": b"to a SID"}
    request, reply = scapy().ICMPv6EchoRequest(**echo), scapy().ICMPv6EchoReply(**echo)
    udp = scapy("layers.inet").UDP(sport=4000, dport=33434)
    for allowed in (None, ["icmpv6", "udp"], []):
        if allowed is not None:
            router.sidway.set("srv6", upper_layers=allowed)
            router.reload()
        for sid in sids:
            for headers in ([], [srh([NEXT, sid], 0)]):
                ping, probe = outer(sid, *headers, request), outer(sid, *headers, udp)
                refusal = PARAMETER_PROBLEM, SR_UPPER_LAYER, len(probe) - len(udp)
                if allowed == []:
                    router.refuses(ping, *refusal)
                else:
                    router.forwards(ping, outer(SENDER, reply, source=sid), "west")
                router.refuses(probe, *((1, 4) if allowed else refusal))
