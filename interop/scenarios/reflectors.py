"""Route reflection, with sidway in either seat."""

from harness import Bird, Frr, GoBgp, Lab, Sidway, becomes, equal, scenario
from harness.traffic import await_reachable, await_unreachable, exchange

from .isolation import check_vpns_apart
from .network import Network, loopback, router_id

REFLECTOR = 9
CLIENTS = (1, 2)


def play_clients(lab: Lab, network: Network) -> None:
    pe1, pe2 = map(network.pe, CLIENTS)
    pe2.locator["format"] = "usid"
    red = network.site(pe1, "red"), network.site(pe2, "red")
    blue = network.site(pe1, "blue", sid_mode="per-vrf"), network.site(pe2, "blue")
    for pe in (pe1, pe2):
        pe.peer_with(REFLECTOR)
    lab.start()
    exchange(*red)
    exchange(*blue)
    check_vpns_apart(red, blue)

    for pe, origin in ((pe1, pe2), (pe2, pe1)):
        routes = [r for r in pe.show(f"routes --neighbor {loopback(REFLECTOR)}") if r["vrf"]]
        equal({route["sid"] for route in routes}, {sid["sid"] for sid in origin.show("sids")})
        equal(
            {(route["originator_id"], *route["cluster_list"]) for route in routes},
            {(router_id(origin.number), router_id(REFLECTOR))},
        )

    pe1.vrfs["red"]["export_filter"] = "none"
    pe1.reload()
    becomes(lambda: pe2.prefixes(f"--vrf red --neighbor {loopback(REFLECTOR)}"), [])
    await_unreachable(red[1], red[0])
    await_reachable(*blue)
    equal([pe.neighbor(loopback(REFLECTOR))["sessions"] for pe in (pe1, pe2)], [1, 1])


@scenario()
def frr_reflector(lab: Lab) -> None:
    """Two sidway PEs carry traffic as clients of an FRR reflector."""
    network = Network(lab)
    config = f"""
        router bgp 65000
         bgp router-id {router_id(REFLECTOR)}
         no bgp default ipv4-unicast
         neighbor clients peer-group
         neighbor clients remote-as 65000
         neighbor clients passive
         neighbor clients capability extended-nexthop
         neighbor {loopback(1)} peer-group clients
         neighbor {loopback(2)} peer-group clients
         address-family ipv4 vpn
          neighbor clients activate
          neighbor clients route-reflector-client
         address-family ipv6 vpn
          neighbor clients activate
          neighbor clients route-reflector-client"""
    lab.add(Frr(network.linux_router("rr", REFLECTOR), config))
    play_clients(lab, network)


@scenario()
def gobgp_reflector(lab: Lab) -> None:
    """Two sidway PEs carry traffic as clients of a GoBGP reflector."""
    network = Network(lab)
    reflector = lab.add(GoBgp(network.linux_router("rr", REFLECTOR), router_id(REFLECTOR)))
    for client in CLIENTS:
        reflector.add_neighbor(loopback(client), client=True)
    play_clients(lab, network)


@scenario()
def bird_reflector(lab: Lab) -> None:
    """Two sidway PEs carry traffic as clients of a BIRD reflector, which knows no SRv6."""
    network = Network(lab)
    config = f"""
        router id {router_id(REFLECTOR)};
        vpn4 table vpn4s;
        vpn6 table vpn6s;
        protocol static {{ ipv6; route fc00::/32 via 2001:db8:{REFLECTOR}::2; }}
        template bgp pe {{
            local {loopback(REFLECTOR)} as 65000;
            passive;
            rr client;
            vpn4 mpls {{ import all; export all; extended next hop; igp table master6; }};
            vpn6 mpls {{ import all; export all; }};
        }}
        protocol bgp from pe {{ neighbor {loopback(1)} as 65000; }}
        protocol bgp from pe {{ neighbor {loopback(2)} as 65000; }}"""
    lab.add(Bird(network.linux_router("rr", REFLECTOR), config))
    play_clients(lab, network)


@scenario(needs_seg6=True)
def frr_clients(lab: Lab) -> None:
    """Two FRR PEs carry traffic as clients of a sidway reflector."""
    network = Network(lab)
    reflector = lab.add(Sidway(network.linux_router("rr", REFLECTOR), router_id(REFLECTOR)))
    for client in CLIENTS:
        reflector.add_neighbor(loopback(client), passive=True, route_reflector_client=True)
    _, near = network.frr_pe(1, peer=REFLECTOR)
    _, far = network.frr_pe(2, peer=REFLECTOR, usid=True)
    lab.start()
    red, blue = (near["red"], far["red"]), (near["blue"], far["blue"])
    exchange(*red)
    exchange(*blue)
    check_vpns_apart(red, blue)
