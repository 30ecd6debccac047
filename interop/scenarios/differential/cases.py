"""The behaviours that Linux has too, and random packets for each."""

from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import IPv6Address, ip_network
from random import Random

from harness import octets
from harness.bench import LINKS, Frame, behind, neighbor
from harness.octets import HOP_BY_HOP, IPV4, IPV6, OPTIONS, ROUTING, packed, patched
from harness.sidway import Table

# Each source address ends in these octets and the number of its case.
SOURCE_MARK = bytes([10, 200])
POLICY = ["fc00:0:3:1::", "fc00:0:3:2::", "fc00:0:3:3::"]


class Kind(Enum):
    TRANSIT = auto()
    BINDING = auto()
    DECAPSULATING = auto()
    HEADEND = auto()


@dataclass(frozen=True)
class Behavior:
    name: str
    kind: Kind
    # The SID with its length, and what sidway and `ip route` are told about it.
    prefix: str = ""
    keys: Table = field(default_factory=dict)
    action: str = ""
    payloads: tuple[int, ...] = ()

    @property
    def shifts(self) -> bool:
        return "next-csid" in self.keys.get("flavors", [])


def _transit(name: str, prefix: str, action: str, **keys: object) -> Behavior:
    return Behavior(name, Kind.TRANSIT, prefix, {"behavior": action.split()[0], **keys}, action)


def _last(name: str, function: str, action: str, *payloads: int, **keys: object) -> Behavior:
    prefix, keys = f"fc00:0:1:{function}::/64", {"behavior": name, **keys}
    return Behavior(name, Kind.DECAPSULATING, prefix, keys, f"{name} {action}", payloads)


SIDE, RED = neighbor("side"), LINKS["red"]
ENDPOINTS = [
    _transit("End", "fc00:0:1:a1::/64", "End"),
    _transit("End PSP", "fc00:0:1:a2::/64", "End flavors psp", flavors=["psp"]),
    _transit("End.X", "fc00:0:1:a3::/64", f"End.X nh6 {SIDE}", interface="side", via=SIDE),
    _transit("End.T", "fc00:0:1:a4::/64", f"End.T table {RED}", vrf="red"),
    _transit(
        "End NEXT-CSID",
        "fcbb:bb00:1::/48",
        "End flavors next-csid lblen 32 nflen 16",
        flavors=["next-csid"],
        structure="32/16/0",
    ),
    _transit(
        "End.X NEXT-CSID",
        "fcbb:bb00:1:f001::/64",
        f"End.X nh6 {SIDE} flavors next-csid lblen 32 nflen 32",
        flavors=["next-csid"],
        interface="side",
        via=SIDE,
    ),
    # Linux would ask for the packet's destination by ARP, if its nh4 were on the link.
    _last("End.DX4", "d1", f"nh4 {behind('side', 4)}", IPV4, interface="side", via="10.0.3.2"),
    _last("End.DX6", "d2", f"nh6 {SIDE}", IPV6, interface="side", via=SIDE),
    _last("End.DT4", "d3", f"vrftable {RED}", IPV4, vrf="red"),
    _last("End.DT6", "d4", f"vrftable {RED}", IPV6, vrf="red"),
    _last("End.DT46", "d5", f"vrftable {RED}", IPV4, IPV6, vrf="red"),
    Behavior(
        "End.B6.Encaps",
        Kind.BINDING,
        "fc00:0:1:b6::/64",
        {"behavior": "End.B6.Encaps", "segments": POLICY[:2]},
        f"End.B6.Encaps srh segs {','.join(POLICY[:2])}",
    ),
]
FULL, REDUCED = Behavior("H.Encaps", Kind.HEADEND), Behavior("H.Encaps.Red", Kind.HEADEND)


def steered(segments: int) -> tuple[str, str]:
    """The prefixes that the red VRF sends along so many of the policy's segments."""
    return f"10.{10 + segments}.0.0/16", f"fd00:{10 + segments}::/32"


@dataclass(frozen=True)
class Case:
    number: int
    behavior: Behavior
    frame: Frame


class Generator:
    """Each field is mostly valid, so that most packets have one fault or none."""

    def __init__(self, seed: int) -> None:
        self._random = Random(seed)
        self._number = 0

    def case(self, behavior: Behavior) -> Case:
        self._number += 1
        if behavior.kind is Kind.HEADEND:
            protocol = self._random.choice((IPV4, IPV6))
            prefix = steered(self._random.randint(1, len(POLICY)))[protocol == IPV6]
            frame = Frame("red", self._customer_packet(protocol, str(ip_network(prefix)[7])))
        else:
            frame = Frame("west", self._segment_routed(behavior))
        return Case(self._number, behavior, frame)

    def _one_in(self, cases: int) -> bool:
        return self._random.randrange(cases) == 0

    def _hop_limit(self) -> int:
        return self._random.choice((0, 1, 2, 255) if self._one_in(4) else range(3, 255))

    def _traffic_class(self) -> int:
        return self._random.randrange(256) & (0xFF if self._one_in(2) else 0xFC)

    def _source(self, prefix: str) -> str:
        return str(IPv6Address(prefix) + int.from_bytes(SOURCE_MARK + self._number.to_bytes(2)))

    def _data(self) -> bytes:
        return self._random.randbytes(self._random.randint(20, 1400 if self._one_in(8) else 60))

    def _customer_packet(self, protocol: int, destination: str) -> bytes:
        upper = self._random.choice((octets.UDP, octets.TCP, 253))
        fields = upper, self._data(), self._hop_limit(), self._traffic_class()
        if protocol == IPV4:
            source = ".".join(map(str, SOURCE_MARK + self._number.to_bytes(2)))
            packet = octets.ipv4(source, destination, *fields)
        else:
            label = self._random.getrandbits(20)
            packet = octets.ipv6(self._source("fd00:200::"), destination, *fields, label)
        if self._one_in(25):
            return packet[:-5]
        if protocol == IPV4 and self._one_in(25):
            return patched(packet, 10, bytes([packet[10] ^ 1]))
        return packet

    def _payload(self, behavior: Behavior) -> tuple[int, bytes]:
        if self._one_in(10):
            others = octets.UDP, octets.TCP, octets.ETHERNET, 253
            return self._random.choice(others), self._data()
        any_ip = self._one_in(10) or not behavior.payloads
        protocol = self._random.choice((IPV4, IPV6) if any_ip else behavior.payloads)
        return protocol, self._customer_packet(
            protocol, behind("red", 4 if protocol == IPV4 else 6)
        )

    def _destination(self, behavior: Behavior) -> str:
        address, length = behavior.prefix.split("/")
        room, argument = 128 - int(length), 0
        if behavior.shifts and not self._one_in(2):
            for place in range(1, self._random.randint(1, room // 16) + 1):
                argument |= self._random.randint(2, 0xDFFF) << room - 16 * place
        elif not behavior.shifts and self._one_in(4):
            argument = self._random.getrandbits(room)
        return str(IPv6Address(address) + argument)

    def _tlvs(self) -> bytes:
        tlvs = b""
        for _ in range(self._random.randint(1, 3)):
            # Pad1, PadN, and unknown types that may and may not change on the way.
            kind, length = self._random.choice((0, 4, 124, 252)), self._random.randint(0, 5)
            value = bytes(length) if kind == 4 else self._random.randbytes(length)
            tlvs += bytes([kind, length]) + value if kind else b"\0"
        missing = -len(tlvs) % 8
        return tlvs + (
            bytes([4, missing - 2]) + bytes(missing - 2) if missing > 1 else bytes(missing)
        )

    def _srh(self, behavior: Behavior, destination: str) -> bytes:
        """Without its first octet."""
        random = self._random
        count = random.choice((1, 2, 2, 3, 3, 4, 6, 10, 40))
        segments = [packed("fc00:0:2::")[:6] + random.randbytes(10) for _ in range(count)]
        last_entry = count - 1
        is_last = self._one_in(8) != (behavior.kind is Kind.DECAPSULATING)
        # With all of them left, it is a reduced SRH.
        left = 0 if is_last else random.choice((1, random.randint(1, count)))
        if left < count:
            segments[left] = packed(destination)
        if self._one_in(14):
            left = random.choice((count + 1, 255))
        if self._one_in(14):
            last_entry = random.choice((count + 2, 255))
        body = b"".join(segments) + (self._tlvs() if self._one_in(4) else b"")
        tag = random.randbytes(2) if self._one_in(2) else bytes(2)
        return bytes([len(body) // 8, 4, left, last_entry, 0]) + tag + body

    def _options(self) -> bytes:
        """Without its first octet: PadN, or an experimental option that is to be skipped."""
        if self._one_in(2):
            return bytes([0, 1, 4, 0, 0, 0, 0])
        return bytes([1, 0x1E, 12]) + self._random.randbytes(12)

    def _segment_routed(self, behavior: Behavior) -> bytes:
        destination = self._destination(behavior)
        headers = [(kind, self._options()) for kind in (HOP_BY_HOP, OPTIONS) if self._one_in(6)]
        if not self._one_in(3 if behavior.payloads or behavior.shifts else 15):
            headers.append((ROUTING, self._srh(behavior, destination)))
            if self._one_in(6):
                headers.append((OPTIONS, self._options()))
        protocol, payload = self._payload(behavior)
        if self._one_in(40):
            # An extension header that ends too early.
            protocol, payload = OPTIONS, bytes([protocol]) + self._options()[:-3]
        for kind, header in reversed(headers):
            protocol, payload = kind, bytes([protocol]) + header + payload
        if self._one_in(14):
            payload = payload[: self._random.randint(1, min(len(payload), 100))]
        fields = self._hop_limit(), self._traffic_class(), self._random.getrandbits(20)
        packet = octets.ipv6(self._source("fc00:0:9::"), destination, protocol, payload, *fields)
        return packet[: self._random.randrange(1, len(packet))] if self._one_in(30) else packet
