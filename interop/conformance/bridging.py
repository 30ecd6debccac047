"""Bridges and pseudowires. The links of the two VRFs serve as ports."""

import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sidway.v1.dataplane_entry_pb2 import BridgingEntry as Bridging
from sidway.v1.dataplane_entry_pb2 import DataplaneEntry as Entry
from sidway.v1.dataplane_event_pb2 import BridgingEvent as Event
from sidway.v1.dataplane_pb2 import ProgramRequest as Request
from sidway.v1.dataplane_pb2 import ProgramResponse as Response

from harness import check, equal
from harness.frames import BROADCAST, Tap, frame, tagged

from .packets import Ip
from .rig import CORE1, CORE2, SOURCE, TO_BLUE, TO_RED, NotApplicableError, Port, Rig
from .session import encapsulate

BRIDGED, ETHERNET = (1 << 32) - 1, 143
PORTS = (TO_RED, TO_BLUE)
HEADEND, FIRST, SECOND = "fc00:0:2::1", "fc00:0:1:e001::", "fc00:0:1:e002::"
HERE, THERE = "02:00:00:00:02:01", "02:00:00:00:02:02"
Circuit = Bridging.Circuit


def port_entries(first: int) -> list[Entry]:
    places = enumerate(PORTS, first)
    return [Entry(interface=Entry.Interface(id=n, name=p.name, table=BRIDGED)) for n, p in places]


@contextmanager
def ports(rig: Rig, *behaviors: str) -> Iterator[list[Tap]]:
    """Makes the interfaces 11 and 12, and gives the far end of each."""
    rig.need_packets()
    if not all(map(rig.has, behaviors)):
        raise NotApplicableError(f"it lacks {' or '.join(behaviors)}")
    session = rig.session
    session.remove(*(port.entry() for port in PORTS))
    session.set(*port_entries(11))
    session.await_events(lambda: all(n in session.links and session.links[n].up for n in (11, 12)))
    with ExitStack() as stack:
        yield [stack.enter_context(Tap(rig.neighbors[port], "eth0")) for port in PORTS]


def put(rig: Rig, *entries: Bridging) -> None:
    rig.session.set(*(Entry(bridging=entry) for entry in entries))


def across(sid: str, octets: bytes) -> Ip:
    return Ip(SOURCE, sid, ETHERNET, octets)


def arrive(rig: Rig, sid: str, octets: bytes) -> bytes:
    rig.send(CORE1, Ip(HEADEND, sid, ETHERNET, octets))
    return octets


def check_crossing(rig: Rig, tap: Tap, octets: bytes, port: Port, sid: str) -> None:
    tap.send(octets)
    equal(rig.receive(across(sid, octets)), (port, across(sid, octets)))


def pseudowires(rig: Rig) -> None:
    """A port's frames cross unchanged, and End.DX2 and End.DX2V find their circuits."""
    with ports(rig, "End.DX2") as (whole, trunk):
        far, forwarder = "fc00:0:2:22::", Circuit.ROLE_FORWARDER
        put(
            rig,
            Bridging(pseudowire=Bridging.Pseudowire(id=1, name="wire", hops=[encapsulate(far)])),
            Bridging(
                circuit=Circuit(id=1, interface=11, any=Circuit.Any(), pseudowire=1, role=forwarder)
            ),
            Bridging(circuit=Circuit(id=2, interface=12, kept=20, pseudowire=1, role=forwarder)),
        )
        plain = frame(HERE, THERE)
        for tap, octets in ((whole, plain), (whole, tagged(7, plain)), (trunk, tagged(20, plain))):
            check_crossing(rig, tap, octets, CORE1, far)
        rig.session.set(Entry(sid=Entry.Sid(prefix=f"{FIRST}/64", behavior="End.DX2", circuit=2)))
        arrive(rig, FIRST, tagged(7, plain))
        trunk.await_once(tagged(20, plain))
        if rig.has("End.DX2V"):
            sid = Entry.Sid(prefix=f"{SECOND}/64", behavior="End.DX2V", pseudowire=1)
            rig.session.set(Entry(sid=sid))
            trunk.await_once(arrive(rig, SECOND, tagged(20, frame(THERE, HERE))))
            whole.await_once(arrive(rig, SECOND, tagged(7, plain)))
        if counts := rig.session.counters().circuits:
            equal(counts[2].received.packets, 1)


def lan(first: int) -> list[Bridging]:
    """Its first circuit is on the segment 161, and its second is VLAN 20."""
    port, role = 10 + first, Circuit.ROLE_FORWARDER
    shared = Bridging.Peer.Segment(segment=161, hop=encapsulate("fc00:0:2:21:b::"))
    peer = Bridging.Peer(
        bridge=first, address="10.255.0.2", hop=encapsulate("fc00:0:2:21::"), by_segment=[shared]
    )
    circuits = [
        Circuit(id=first, interface=port, any=Circuit.Any(), bridge=first, segment=161, role=role),
        Circuit(id=first + 1, interface=port + 1, stripped=20, bridge=first, role=role),
    ]
    return [
        Bridging(bridge=Bridging.Bridge(id=first, name="lan", ageing_ms=300_000, mac_limit=100)),
        *(Bridging(circuit=circuit) for circuit in circuits),
        Bridging(peer=peer),
        Bridging(remote=Bridging.Remote(id=first, hops=[encapsulate("fc00:0:3:20::")])),
        Bridging(mac=Bridging.Mac(bridge=first, mac=THERE, remote=first)),
    ]


def await_event(rig: Rig, event: Event) -> None:
    rig.session.await_events(lambda: event in rig.session.learned)


def bridges(rig: Rig) -> None:
    """A bridge learns and says so, floods with split horizon, and sends the known one way."""
    with ports(rig, "End.DT2U", "End.DT2M") as (shared, single):
        put(rig, *lan(1))
        unicast = Entry.Sid(prefix=f"{FIRST}/64", behavior="End.DT2U", bridge=1)
        flood = Entry.Sid(prefix=f"{SECOND}/64", behavior="End.DT2M", bridge=1, argument_bits=16)
        rig.session.set(Entry(sid=unicast), Entry(sid=flood))
        check_crossing(rig, shared, flooded := frame(HERE, BROADCAST), CORE1, "fc00:0:2:21:b::")
        await_event(rig, Event(bridge=1, learned=Event.Station(mac=HERE, circuit=1)))
        check_crossing(rig, shared, outward := frame(HERE, THERE), CORE2, "fc00:0:3:20::")

        inward = arrive(rig, FIRST, frame(THERE, HERE))
        filtered = arrive(rig, "fc00:0:1:e002:a1::", frame(THERE, BROADCAST))
        to_all = arrive(rig, SECOND, frame(THERE, BROADCAST))
        shared.await_once(inward, to_all)
        single.await_once(*(tagged(20, octets) for octets in (flooded, filtered, to_all)))
        equal(shared.copies(flooded, filtered), [0, 0])
        equal(single.copies(tagged(20, outward), tagged(20, inward)), [0, 0])

        probe = Request.TraceFrame(circuit=2, source=THERE, destination=HERE, length=64)
        result = rig.session.ask(Request(trace_frame=probe), "frame").frame
        ways = [Response.FrameResult.Output(circuit=1)]
        told = Response.FrameResult(decision=Response.FrameResult.DECISION_LEARNED, outputs=ways)
        check(result in (told, Response.FrameResult()), result)

        put(rig, Bridging(mac=Bridging.Mac(bridge=1, mac=HERE, remote=1)))
        gone = Event.Forgotten(mac=HERE, loss=Event.Forgotten.LOSS_DISPLACED)
        await_event(rig, Event(bridge=1, forgotten=gone))


def bindings(rig: Rig) -> None:
    """ARP binds its sender, and is answered for an address that is bound elsewhere."""

    def arp(operation: int, sender: str, own: str, to: str, target: str) -> bytes:
        macs = [bytes.fromhex(text.replace(":", "")) for text in (to, sender)]
        known = macs[0] if operation == 2 else bytes(6)
        head = bytes([8, 6, 0, 1, 8, 0, 6, 4, 0, operation])
        ends = macs[1] + socket.inet_aton(own) + known + socket.inet_aton(target)
        return b"".join(macs) + head + ends

    with ports(rig, "End.DT2U", "End.DT2M") as (tap, _):
        entries = lan(1)
        entries[0].bridge.suppression = True
        put(
            rig,
            *entries,
            Bridging(binding=Bridging.Binding(bridge=1, address="10.9.0.2", mac=THERE)),
        )
        tap.send(arp(1, HERE, "10.9.0.1", BROADCAST, "10.9.0.2"))
        tap.await_once(arp(2, THERE, "10.9.0.2", HERE, "10.9.0.1"))
        await_event(rig, Event(bridge=1, bound=Event.Bound(address="10.9.0.1", mac=HERE)))


def bridge_resync(rig: Rig) -> None:
    """A session with other ids takes a bridge over as it runs, and is told what it has learned."""
    with ports(rig, "End.DT2U", "End.DT2M") as (tap, _):
        put(rig, *lan(1))
        check_crossing(rig, tap, frame(HERE, THERE), CORE2, "fc00:0:3:20::")
        rig.reconnect()
        rig.session.set(*port_entries(15))
        for entry in lan(5):
            put(rig, entry)
            check_crossing(rig, tap, frame(HERE, THERE), CORE2, "fc00:0:3:20::")
        await_event(rig, Event(bridge=5, learned=Event.Station(mac=HERE, circuit=5)))


CHECKS = [pseudowires, bridges, bindings, bridge_resync]
