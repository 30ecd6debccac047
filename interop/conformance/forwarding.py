"""Plain IP: tables, next hops, the router's own packets, and traces."""

from sidway.v1.dataplane_entry_pb2 import DataplaneHop as Hop
from sidway.v1.dataplane_pb2 import DataplanePacket
from sidway.v1.dataplane_pb2 import ProgramRequest as Request
from sidway.v1.dataplane_pb2 import ProgramResponse as Response

from harness import check, equal

from .packets import UDP, echo, tcp, udp
from .rig import (
    BLUE,
    CORE1,
    CORE2,
    FAMILIES,
    FAR_HOSTS,
    FAR_PREFIXES,
    GLOBAL,
    RED,
    TO_BLUE,
    TO_RED,
    NotApplicableError,
    Rig,
)
from .session import DISCARD, encapsulate, group


def routing(rig: Rig) -> None:
    """The longest match decides, a hop is spent, and routes follow their group."""
    rig.need_packets()
    for ipv6, narrower in zip(FAMILIES, ("10.9.0.0/24", "fd00:9::/64"), strict=True):
        packet = udp(CORE1.far(ipv6), FAR_HOSTS[ipv6])
        rig.check_dropped(CORE1, packet)
        wide = rig.routes(GLOBAL, [FAR_PREFIXES[ipv6]], Hop(forward=CORE2.via(ipv6)))
        rig.session.set(*wide)
        port, arrived = rig.carry(CORE1, packet)
        equal((port, arrived, arrived.hop_limit), (CORE2, packet, packet.hop_limit - 1))

        narrow = rig.routes(GLOBAL, [narrower], DISCARD)
        rig.session.set(*narrow)
        rig.check_dropped(CORE1, packet)
        rig.session.remove(*reversed(narrow))
        # For IPv4 as well, the gateway is IPv6 now (RFC 8950).
        rig.session.set(group(wide[0].group.id, Hop(forward=CORE1.via())))
        equal(rig.carry(CORE2, udp(CORE2.far(ipv6), FAR_HOSTS[ipv6]))[0], CORE1)


def equal_cost(rig: Rig) -> None:
    """Flows spread over a group's next hops, and each stays on one."""
    rig.need_packets()
    hops = [Hop(forward=port.via()) for port in (CORE1, CORE2)]
    rig.session.set(*rig.routes(GLOBAL, list(FAR_PREFIXES), *hops))
    for ipv6 in FAMILIES:
        flows = [udp(f"{CORE1.networks[ipv6]}{n}", FAR_HOSTS[ipv6]) for n in range(10, 50)]
        first, second = ([rig.carry(CORE1, packet)[0] for packet in flows] for _ in range(2))
        equal((set(first), second), ({CORE1, CORE2}, first))


def vrfs(rig: Rig) -> None:
    """VRFs with the same addresses stay apart from each other and from the global table."""
    rig.need_packets()
    for ipv6 in FAMILIES:
        rig.session.set(*rig.routes(BLUE, [FAR_PREFIXES[ipv6]], Hop(forward=TO_BLUE.via(ipv6))))
        packet = udp(f"{TO_RED.networks[ipv6]}3", FAR_HOSTS[ipv6])
        rig.check_dropped(TO_RED, packet)
        rig.check_dropped(TO_RED, udp(TO_RED.far(ipv6), CORE1.far(ipv6)))
        rig.check_dropped(CORE1, udp(CORE1.far(ipv6), TO_RED.far(ipv6)))
        rig.session.set(*rig.routes(RED, [FAR_PREFIXES[ipv6]], Hop(lookup=Hop.Lookup(table=BLUE))))
        equal(rig.carry(TO_RED, packet), (TO_BLUE, packet))


def own_addresses(rig: Rig) -> None:
    """It answers pings in each table, and counts what passes an interface."""
    rig.need_packets()
    before = rig.session.counters()
    for port in (CORE1, TO_RED, TO_BLUE):
        for ipv6 in FAMILIES:
            request, reply = echo(port.far(ipv6), port.own(ipv6))
            rig.send(port, request)
            equal(rig.receive(reply), (port, reply))
    after = rig.session.counters()
    for old, new in ((before.received, after.received), (before.sent, after.sent)):
        check(new[TO_RED.id].packets >= old[TO_RED.id].packets + len(FAMILIES), (old, new))


def punt(rig: Rig) -> None:
    """TCP for the router in a VRF comes over the stream, and its own goes out."""
    if "punt" not in rig.session.welcome.capabilities.features:
        raise NotApplicableError("it does not punt")
    session = rig.session
    for port in (TO_RED, TO_BLUE):
        for ipv6 in FAMILIES:
            inward = rig.send(port, tcp(port.far(ipv6), port.own(ipv6)))
            session.await_events(lambda: (port.table, bytes(inward)) in session.packets)
            outward = tcp(port.own(ipv6), port.far(ipv6))
            for octets in (b"", bytes(outward)[:30], bytes(outward)):
                session.send(Request(packet=DataplanePacket(table=port.table, octets=octets)))
            found, arrived = rig.receive(outward)
            equal((found, arrived, arrived.hop_limit), (port, outward, outward.hop_limit))


def traces(rig: Rig) -> None:
    """If it can tell what would become of a packet, it tells the truth."""

    def trace(destination: str) -> Response.TraceResult:
        probe = Request.Trace(
            table=RED, source=TO_RED.far(False), destination=destination, protocol=UDP, length=100
        )
        return rig.session.ask(Request(trace=probe), "trace").trace

    path = ["fc00:0:3::", "fc00:0:2:40::"]
    rig.session.set(*rig.routes(RED, list(FAR_PREFIXES), encapsulate(*path)))
    result = trace(FAR_HOSTS[False])
    if result.HasField("unknown"):
        raise NotApplicableError(result.unknown)
    equal((result.table, list(result.segments)), (RED, path))
    equal((result.sent.interface, result.sent.next_hop), (CORE2.id, CORE2.far(True)))
    equal(trace(TO_RED.own(False)).WhichOneof("outcome"), "local")
    equal(trace("10.7.7.7").WhichOneof("outcome"), "dropped")


CHECKS = [routing, equal_cost, vrfs, own_addresses, punt, traces]
