"""REPLACE-CSID at endpoints, and both flavours of RFC 9800 at the headend."""

from dataclasses import dataclass
from ipaddress import IPv6Address
from itertools import product

from harness import Lab, equal, scenario
from harness.crafted import datagram, outer, srh

from .router import (
    LAST,
    PARAMETER_PROBLEM,
    SEGMENTS_LEFT,
    SOURCE,
    TIME_EXCEEDED,
    Router,
    payload,
)


@dataclass(frozen=True)
class Block:
    """A locator block of 48 bits, and the length of its CSIDs."""

    prefix: str
    bits: int

    @property
    def positions(self) -> int:
        return 128 // self.bits

    def sid(self, csid: int, index: int = 0) -> str:
        return str(IPv6Address(self.prefix) + (csid << 80 - self.bits) + index)

    def entries(self, csids: list[int]) -> list[str]:
        """RFC 9800 figure 5: a whole SID, and containers that fill from the low end."""
        groups = (csids[n : n + self.positions] for n in range(1, len(csids), self.positions))
        packed = (sum(csid << self.bits * n for n, csid in enumerate(group)) for group in groups)
        return [self.sid(csids[0]), *(str(IPv6Address(container)) for container in packed)]

    def place(self, number: int) -> tuple[int, int]:
        """The entry that has this CSID of a sequence, and its position there."""
        return -(-number // self.positions), -number % self.positions


def check_sequence(router: Router, block: Block, own: int, psp: bool) -> None:
    """With our CSID at each place of three containers, and with or without a whole SID after it."""
    count, inner = 2 * block.positions - 1, payload()
    for number, after in product(range(count), ([], [LAST])):
        csids = [own if n == number else (n + 2) << block.bits // 2 | 1 for n in range(count)]
        entries = [*block.entries(csids), *after]
        states = [
            (block.sid(csid, block.place(n)[1]), len(entries) - 1 - block.place(n)[0])
            for n, csid in enumerate(csids)
        ] + [(sid, 0) for sid in after]
        destination, left = states[number]
        sent = outer(destination, srh(entries, left), inner)
        if number + 1 == len(states):
            router.refuses(sent, PARAMETER_PROBLEM, 4, len(sent) - len(inner))
            continue
        router.refuses(outer(destination, srh(entries, left), inner, hop_limit=1), TIME_EXCEEDED)
        # With an index, even a reduced SRH must have the current entry.
        beyond = srh(entries, len(entries) + (block.place(number)[1] == 0))
        router.refuses(outer(destination, beyond, inner), PARAMETER_PROBLEM, 0, SEGMENTS_LEFT)
        destination, left = states[number + 1]
        kept = [] if psp and number + 2 == len(states) else [srh(entries, left)]
        router.forwards(sent, outer(destination, *kept, inner, hop_limit=63))


@scenario()
def replace_csid(lab: Lab) -> None:
    """End with REPLACE-CSID of 16 and 32 bits, with and without PSP, at each place of a list."""
    router, ours = Router(lab), []
    for block in (Block("2001:db8:b2::", 32), Block("2001:db8:b3::", 16)):
        half = block.bits // 2
        router.sidway.add(
            "locator",
            name=f"of-{block.bits}",
            prefix=f"{block.sid(1 << half)}/{48 + half}",
            block_bits=48,
            function_bits=half,
            format="replace-csid",
        )
        for function, flavors in ((0x71, []), (0x72, ["psp"])):
            csid = 1 << half | function
            router.sid("End", block.sid(csid), flavors=["replace-csid", *flavors])
            ours.append((block, csid, bool(flavors)))
    router.start()
    for block, csid, psp in ours:
        check_sequence(router, block, csid, psp)


@scenario()
def compressing_headend(lab: Lab) -> None:
    """The headend packs lists of both flavours as RFC 9800 §6.2 does, and tshark reads them."""
    router, wide, narrow = Router(lab), Block("2001:db8:b2::", 32), Block("2001:db8:b3::", 16)
    long, short = [n << 16 | 1 for n in range(2, 9)], [n << 8 | 1 for n in range(2, 13)]
    lists = [
        (
            [f"fcbb:bb00:{n}:: next-csid 32/16/0" for n in range(2, 10)],
            ["fcbb:bb00:2:3:4:5:6:7", "fcbb:bb00:8:9::"],
        ),
        ([f"{wide.sid(csid)} replace-csid 48/16/16" for csid in long], wide.entries(long)),
        ([f"{narrow.sid(csid)} replace-csid 48/8/8" for csid in short], narrow.entries(short)),
    ]
    flows = [router.policy(n, [*texts, LAST], tag=n) for n, (texts, _) in enumerate(lists, 1)]
    router.start()
    capture = lab.capture(router.bench.router, "east")
    for encapsulation in ("full", "reduced"):
        router.sidway.set("dataplane", encapsulation=encapsulation)
        router.reload()
        for tag, (flow, (_, entries)) in enumerate(zip(flows, lists, strict=True), 1):
            header = srh([*entries, LAST][encapsulation == "reduced" :], len(entries), tag=tag)
            inner = datagram(*flow, hop_limit=63)
            router.encapsulates(flow, outer(entries[0], header, inner, source=SOURCE))
    read = capture.fields("ipv6.routing", "ipv6.routing.srh.addr", "ipv6.routing.srh.tag")
    for tag, (_, entries) in enumerate(lists, 1):
        addresses, found_tag = read[tag - 1]
        equal([str(IPv6Address(a)) for a in reversed(addresses.split(","))], [*entries, LAST])
        equal(int(found_tag, 16), tag)
