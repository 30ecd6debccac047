"""RT-constrain and ADD-PATH, against GoBGP."""

from harness import GoBgp, Lab, Sidway, becomes, equal, scenario
from harness.gobgp import MP_REACH, attribute
from harness.traffic import await_reachable

from .decoders import service_sid
from .network import Network, loopback, router_id, target

CONSTRAINED = ["vpnv4", "vpnv6", "rtc"]


def received_targets(router: Sidway, neighbor: int) -> list[str]:
    routes = router.show(f"routes --family vpnv4 --neighbor {loopback(neighbor)} --received")
    return sorted(target for route in routes for target in route["route_targets"])


@scenario()
def rtc_client(lab: Lab) -> None:
    """A GoBGP reflector sends a PE only the targets it asks for, and new ones without a reset."""
    network = Network(lab)
    reflector = lab.add(GoBgp(network.linux_router("rr", 9), router_id(9)))
    pe1, pe2 = network.pe(1), network.pe(2)
    red = network.site(pe1, "red"), network.site(pe2, "red")
    far_blue = network.site(pe2, "blue")
    reflector.add_neighbor(loopback(1), CONSTRAINED, client=True)
    pe1.peer_with(9, families=CONSTRAINED)
    # Unconstrained, so that the reflector has routes to hold back.
    reflector.add_neighbor(loopback(2), client=True)
    pe2.peer_with(9)
    lab.start()

    await_reachable(*red)
    becomes(lambda: reflector.prefixes("vpnv4"), ["10.0.1.0/24", "10.0.2.0/24", "10.0.2.0/24"])
    equal(received_targets(pe1, 9), [target("red")])

    near_blue = network.site(pe1, "blue")
    pe1.reload()
    await_reachable(near_blue, far_blue)
    equal(received_targets(pe1, 9), [target("red"), target("blue")])

    pe1.vrfs["red"]["route_targets"] = ["65000:77"]
    pe1.reload()
    becomes(lambda: received_targets(pe1, 9), [target("blue")])
    equal(pe1.neighbor(loopback(9))["sessions"], 1)


@scenario()
def rtc_reflector(lab: Lab) -> None:
    """A sidway reflector sends a GoBGP client only the targets that it asks for."""
    network = Network(lab)
    client = lab.add(GoBgp(network.linux_router("gobgp", 2), router_id(2)))
    client.add_neighbor(loopback(9), CONSTRAINED)
    reflector = lab.add(Sidway(network.linux_router("rr", 9), router_id(9)))
    reflector.add_neighbor(loopback(1), passive=True, route_reflector_client=True)
    reflector.add_neighbor(loopback(2), families=CONSTRAINED, route_reflector_client=True)
    pe = network.pe(1)
    network.site(pe, "red")
    network.site(pe, "blue")
    pe.peer_with(9)
    lab.start()

    def sids_at_client() -> set[str]:
        paths = client.paths("vpnv4", f"neighbor {loopback(9)} adj-in")
        return {service_sid(path)[0] for path in paths}

    red, blue = (pe.sid(vrf, "End.DT4")["sid"] for vrf in ("red", "blue"))
    becomes(lambda: received_targets(reflector, 1), [target("red"), target("blue")])
    reflector.await_established(loopback(2))
    client.cli(f"vrf add red rd 65000:21 rt both {target('red')}")
    becomes(sids_at_client, {red})
    client.cli(f"vrf add blue rd 65000:22 rt both {target('blue')}")
    becomes(sids_at_client, {red, blue})
    client.cli("vrf del red")
    becomes(sids_at_client, {blue})

    # The reflector asks for everything, so the client's own routes come whatever their target.
    client.cli("global rib add -a vpnv4 10.9.0.0/24 label 100 rd 65000:23 rt 65000:77")
    becomes(lambda: received_targets(reflector, 2), ["65000:77"])
    equal(reflector.neighbor(loopback(2))["sessions"], 1)


@scenario()
def add_path(lab: Lab) -> None:
    """Two paths to one VPN prefix pass from sidway to GoBGP, and from GoBGP to sidway."""
    # Two PEs share an RD, so only ADD-PATH gets both of their paths along this chain:
    # pe1 and pe2, a sidway reflector, a GoBGP reflector, pe3.
    network = Network(lab)
    gobgp = lab.add(GoBgp(network.linux_router("gobgp", 8), router_id(8)))
    for client in (9, 3):
        gobgp.add_neighbor(loopback(client), client=True, add_path=True)
    reflector = lab.add(Sidway(network.linux_router("rr", 9), router_id(9)))
    reflector.add_neighbor(loopback(8), add_path="send")
    origins = network.pe(1), network.pe(2)
    shared = "192.0.2.0/24"
    for pe in origins:
        network.site(pe, "red")
        pe.vrfs["red"]["rd"] = "65000:1"
        pe.add("route", prefix=shared, vrf="red", via=f"10.0.{pe.number}.2")
        pe.peer_with(9)
        reflector.add_neighbor(loopback(pe.number), passive=True, route_reflector_client=True)
    pe3 = network.pe(3)
    network.site(pe3, "red")
    pe3.peer_with(8, add_path="receive")
    lab.start()

    def at_gobgp() -> dict[str, str]:
        paths = (path for path in gobgp.paths("vpnv4") if path["nlri"]["prefix"] == shared)
        return {attribute(path, MP_REACH)["nexthop"]: service_sid(path)[0] for path in paths}

    def in_fib() -> list[str]:
        entries = (entry for entry in pe3.show("fib --vrf red") if entry["prefix"] == shared)
        return sorted(sid for e in entries for hop in e["next_hops"] for sid in hop["segments"])

    first, second = (pe.sid("red", "End.DT4")["sid"] for pe in origins)
    becomes(at_gobgp, {loopback(1): first, loopback(2): second})
    becomes(in_fib, [first, second])

    origins[0].config["route"].pop()
    origins[0].reload()
    becomes(at_gobgp, {loopback(2): second})
    becomes(in_fib, [second])
