"""IP packets, written and read by the suite itself."""

import struct
from dataclasses import dataclass, field, replace
from ipaddress import ip_address
from itertools import count

ICMP, IPV4, TCP, UDP, IPV6, ROUTING, ICMPV6 = 1, 4, 6, 17, 41, 43, 58
SEGMENT_ROUTING = 4
_numbers = count(1)


@dataclass(frozen=True)
class Ip:
    """Two are equal if a router could not have chosen to make them differ."""

    source: str
    destination: str
    protocol: int
    payload: "Ip | bytes"
    # The SRH's, as on the wire: the last comes first.
    segments: tuple[str, ...] = ()
    segments_left: int = 0
    hop_limit: int = field(default=64, compare=False)

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.source

    @property
    def content(self) -> bytes:
        """What is inside all IP headers. It tells one packet of the suite from another."""
        return self.payload.content if isinstance(self.payload, Ip) else self.payload

    def advanced(self) -> "Ip":
        left = self.segments_left - 1
        return replace(self, destination=self.segments[left], segments_left=left)

    def __bytes__(self) -> bytes:
        addresses = _packed(self.source, self.destination)
        body, protocol = bytes(self.payload), self.protocol
        if not self.is_ipv6:
            fields = (0x45, 20 + len(body), 0x4000, self.hop_limit, protocol)
            return _with_checksum(struct.pack("!BxH2xHBB2x", *fields) + addresses, 10) + body
        if listed := len(self.segments):
            fields = (protocol, 2 * listed, SEGMENT_ROUTING, self.segments_left, listed - 1)
            body, protocol = struct.pack("!5B3x", *fields) + _packed(*self.segments) + body, ROUTING
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, self.hop_limit) + addresses + body


def parse(octets: bytes) -> Ip:
    """Lengths and IPv4's checksum must be right."""
    segments: tuple[str, ...] = ()
    left = 0
    if octets[0] >> 4 == 4:
        length, hop_limit, protocol = struct.unpack_from("!2xH4xBB", octets)
        (source, destination), start = _unpacked(octets[12:20], 4), 4 * (octets[0] & 15)
        if _checksum(octets[:start]):
            raise ValueError(f"a wrong header checksum in {octets.hex()}")
    else:
        length, protocol, hop_limit = struct.unpack_from("!4xHBB", octets)
        (source, destination), start, length = _unpacked(octets[8:40], 16), 40, 40 + length
        if protocol == ROUTING:
            protocol, units, kind, left, last = octets[40:45]
            if (kind, units) != (SEGMENT_ROUTING, 2 * (last + 1)):
                raise ValueError(f"a wrong SRH in {octets.hex()}")
            start = 48 + 8 * units
            segments = _unpacked(octets[48:start], 16)
    if length > len(octets):
        raise ValueError(f"a wrong length in {octets.hex()}")
    body = octets[start:length]
    payload = parse(body) if protocol in (IPV4, IPV6) else body
    return Ip(source, destination, protocol, payload, segments, left, hop_limit)


def udp(source: str, destination: str) -> Ip:
    """Each is of another flow."""
    number = next(_numbers)
    datagram = struct.pack("!3H2xQ", 1024 + number % 60_000, 9, 16, number)
    return _transport(source, destination, UDP, datagram, 6)


def tcp(source: str, destination: str) -> Ip:
    """A SYN for BGP's port."""
    segment = struct.pack("!HHI4xBBH4x", 1024, 179, next(_numbers), 5 << 4, 2, 1000)
    return _transport(source, destination, TCP, segment, 16)


def echo(source: str, destination: str) -> tuple[Ip, Ip]:
    """A request, and the reply that it must get."""
    protocol, request, reply = (ICMPV6, 128, 129) if ":" in source else (ICMP, 8, 0)
    rest = struct.pack("!3xIQ", 1, next(_numbers))
    return (
        _transport(source, destination, protocol, bytes([request]) + rest, 2),
        _transport(destination, source, protocol, bytes([reply]) + rest, 2),
    )


def tunnel(source: str, path: list[str], inner: Ip, *, reduced: bool = False) -> Ip:
    """As RFC 8986, section 5, has a headend make it."""
    listed = tuple(reversed(path[reduced:]))
    return Ip(source, path[0], IPV6 if inner.is_ipv6 else IPV4, inner, listed, len(path) - 1)


def _transport(source: str, destination: str, protocol: int, message: bytes, offset: int) -> Ip:
    pseudo_header = _packed(source, destination) + struct.pack("!HH", protocol, len(message))
    covered = b"" if protocol == ICMP else pseudo_header
    return Ip(source, destination, protocol, _with_checksum(message, offset, covered))


def _with_checksum(octets: bytes, offset: int, covered: bytes = b"") -> bytes:
    checksum = _checksum(covered + octets) or 0xFFFF
    return octets[:offset] + checksum.to_bytes(2) + octets[offset + 2 :]


def _checksum(octets: bytes) -> int:
    """RFC 1071: the sum in ones' complement is the remainder by 0xffff."""
    return -int.from_bytes(octets) % 0xFFFF


def _packed(*addresses: str) -> bytes:
    return b"".join(ip_address(address).packed for address in addresses)


def _unpacked(octets: bytes, size: int) -> tuple[str, ...]:
    return tuple(str(ip_address(octets[at : at + size])) for at in range(0, len(octets), size))
