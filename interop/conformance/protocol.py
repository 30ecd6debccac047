"""Sessions, answers and events."""

from collections.abc import Callable

import grpc
from sidway.v1.dataplane_entry_pb2 import DataplaneChange as Change
from sidway.v1.dataplane_entry_pb2 import DataplaneEntry as Entry
from sidway.v1.dataplane_entry_pb2 import DataplaneHop as Hop
from sidway.v1.dataplane_pb2 import GetDataplaneRequest, ProgramRequest

from harness import check, equal

from .packets import tunnel, udp
from .rig import (
    BLUE,
    CORE1,
    CORE2,
    FAR_HOSTS,
    FAR_PREFIXES,
    GLOBAL,
    MTU,
    PORTS,
    RED,
    SOURCE,
    TO_BLUE,
    TO_RED,
    NotApplicableError,
    Rig,
    ip,
    mac,
)
from .segments import SID, every_sid
from .session import (
    DISCARD,
    LOCAL,
    ROUTER,
    Session,
    encapsulate,
    group,
    policy,
    route,
    steer,
    steering,
)


def status_of(call: Callable[[], object]) -> grpc.StatusCode:
    try:
        call()
    except grpc.RpcError as error:
        return error.code()
    return grpc.StatusCode.OK


def one_router(rig: Rig) -> None:
    """It says what it can do and who programs it, and keeps a second router out."""
    described = rig.stub.GetDataplane(GetDataplaneRequest())
    equal((described.router, described.capabilities), (ROUTER, rig.session.welcome.capabilities))
    equal(status_of(lambda: Session(rig.stub)), grpc.StatusCode.FAILED_PRECONDITION)
    equal(rig.session.apply(), [])
    equal(status_of(lambda: rig.session.ask(ProgramRequest(), "")), grpc.StatusCode.UNIMPLEMENTED)


def every_entry(rig: Rig) -> None:
    """Each kind is applied, applied again and removed; a SID only if its behavior is listed."""
    hops = [
        LOCAL,
        DISCARD,
        Hop(forward=Hop.Forward(interface=TO_RED.id)),
        Hop(forward=TO_RED.via()),
        encapsulate(*["fc00:0:2::"] * 17),
        steer(1, "fc00:0:2:40::"),
        steer(2, None),
        Hop(lookup=Hop.Lookup(table=BLUE)),
        Hop(unresolved=Hop.Unresolved(table=RED, gateway="10.7.7.7")),
    ]
    entries = [policy(1, (1, ["fc00:0:3::"] * 16)), policy(2), steering(1, 1), steering(2, None)]
    for number, hop in enumerate(hops):
        entries += rig.routes(RED, [f"10.9.{number}.0/24", f"fd00:9:{number + 1}::/48"], hop)
    for _ in range(2):
        rig.session.set(*entries)
    for sid in every_sid():
        (refusal,) = rig.session.apply(Change(set=Entry(sid=sid)))
        check((refusal is None) == rig.has(sid.behavior, *sid.flavors), f"{sid}: {refusal}")
    entries.append(Entry(sid=Entry.Sid(prefix=f"{SID}/64")))
    for _ in range(2):
        rig.session.remove(*reversed(entries))


def refusals(rig: Rig) -> None:
    """What is newer or wrong is refused with a cause, and the rest of its batch is applied."""

    def sid(behavior: str, *flavors: str) -> Change:
        return Change(
            set=Entry(sid=Entry.Sid(prefix=f"{SID}/64", behavior=behavior, flavors=flavors))
        )

    good = Change(set=group(100, DISCARD))
    bad = [
        Change(),
        Change(set=Entry()),
        Change(set=group(101, Hop())),
        Change(set=Entry(settings=Entry.Settings.FromString(b"\x10\x63"))),
        Change(set=group(101, DISCARD), requires=["newer"]),
        sid("End.Newer"),
        sid("End", "newer"),
        sid("End.DT4"),
        Change(set=route(RED, "10.9.0.0/16", 101)),
        Change(set=route(9, "10.9.0.0/16", 100)),
        Change(set=route(RED, "10.9.0.0/33", 100)),
        Change(set=group(101, encapsulate())),
        Change(set=policy(1, (0, ["fc00:0:2::"]))),
    ]
    first, *causes, last = rig.session.apply(good, *bad, Change(set=route(RED, "::/0", 100)))
    equal((first, last), (None, None))
    equal([change for change, cause in zip(bad, causes, strict=True) if not cause], [])


def links(rig: Rig) -> None:
    """A link is reported before the answer that concerns it."""
    rig.reconnect()
    session = rig.session
    session.set(*rig.devices())
    equal([session.links[port.id].up for port in PORTS], [True] * len(PORTS))


def link_changes(rig: Rig) -> None:
    """The host's links are reported as they are, and as they come and go."""
    rig.need_packets()
    session = rig.session
    for port in PORTS:
        equal((session.links[port.id].mac, session.links[port.id].mtu), (mac(port), MTU))
    for state in ("down", "up"):
        rig.neighbors[TO_BLUE].ip(f"link set eth0 {state}")
        session.await_events(lambda: session.links[TO_BLUE.id].up == (state == "up"))

    session.set(Entry(interface=Entry.Interface(id=9, name="late", table=GLOBAL)))
    check(9 not in session.links, session.links)
    ip(f"link add name late type veth peer name late netns {rig.neighbors[CORE1].name}")
    session.await_events(lambda: 9 in session.links)
    ip("link delete late")
    session.await_events(lambda: 9 not in session.links)


def underlay_routes(rig: Rig) -> None:
    """A route that another puts in Linux's main table is reported, to each session."""
    rig.need_packets()
    prefix = "fc00:0:7::/48"
    ip(f"route add {prefix} via {CORE2.far(True)} proto isis")
    try:
        rig.session.await_events(lambda: rig.session.underlay.get(prefix))
        rig.reconnect()
        rig.session.set(*rig.devices())
        equal(rig.session.underlay[prefix], [CORE2.via()])
    finally:
        ip(f"route delete {prefix}")
    rig.session.await_events(lambda: not rig.session.underlay[prefix])


def resync(rig: Rig) -> None:
    """A session with other ids loses no packet, and what it leaves out goes at its prune."""
    paths = {TO_RED: ["fc00:0:2::", "fc00:0:2:40::"], TO_BLUE: ["fc00:0:2:1::", "fc00:0:2:41::"]}
    services = []
    for port, (segment, service) in paths.items():
        services += [policy(port.table, (1, [segment])), steering(port.table, port.table)]
        services += rig.routes(port.table, list(FAR_PREFIXES), steer(port.table, service))
    left_out = rig.routes(RED, ["10.8.0.0/16"], encapsulate("fc00:0:3:40::"))
    rig.session.set(*services, *left_out)

    def check_services() -> None:
        for port, path in paths.items() if rig.forwards else ():
            packet = udp(port.far(False), FAR_HOSTS[False])
            equal(rig.carry(port, packet), (CORE1, tunnel(SOURCE, path, packet, reduced=True)))

    rig.session.close()
    check_services()
    rig.reconnect()
    check(rig.session.welcome.forwarding_kept, "it does not say that it has kept forwarding")
    for entry in (*rig.devices(), *services, *rig.basic_routes()):
        rig.session.set(renumbered(entry))
        check_services()
    stale = udp(TO_RED.far(False), "10.8.0.9")
    if rig.forwards:
        equal(rig.carry(TO_RED, stale)[0], CORE2)
    rig.session.prune()
    check_services()
    if rig.forwards:
        rig.check_dropped(TO_RED, stale)

    rig.session.clear()
    check(rig.is_silent(TO_RED, udp(TO_RED.far(False), FAR_HOSTS[False])), "it still forwards")
    rig.reconnect()
    check(not rig.session.welcome.forwarding_kept, "it claims to forward after a clear")


def renumbered(entry: Entry) -> Entry:
    """Swaps the ids 1 and 2, 3 and 4, and so on, of every kind."""

    def swap(message: object, *fields: str) -> None:
        for name in fields:
            if number := getattr(message, name):
                setattr(message, name, ((number - 1) ^ 1) + 1)

    copy = Entry.FromString(entry.SerializeToString())
    for hop in copy.group.hops:
        swap(hop.forward, "interface")
        swap(hop.steer, "steering")
    for message in (copy.table, copy.interface, copy.policy, copy.steering, copy.group):
        swap(message, "id")
    swap(copy.interface, "table")
    swap(copy.steering, "policy")
    swap(copy.route, "table", "group")
    return copy


def forwards_nothing(rig: Rig) -> None:
    """One that is said to forward nothing does not."""
    if rig.forwards:
        raise NotApplicableError("it forwards")
    for port in PORTS:
        ip(f"link set {port.name} up")
    for ipv6 in (False, True):
        check(rig.is_silent(CORE1, udp(CORE1.far(ipv6), CORE2.far(ipv6))), "it forwards")
    equal(list(rig.session.counters().received), [])


CHECKS = [
    one_router,
    every_entry,
    refusals,
    links,
    link_changes,
    underlay_routes,
    resync,
    forwards_nothing,
]
