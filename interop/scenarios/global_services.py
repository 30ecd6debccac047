"""Global IPv4 and IPv6 over SRv6, across a core without BGP."""

from harness import GoBgp, Lab, becomes, equal, scenario
from harness.gobgp import MP_REACH, attribute
from harness.traffic import Host, exchange

from .decoders import END_DT4, END_DT6, END_DT46, service_sid
from .network import Network, Pe, gateways, locator, loopback, router_id, site_prefixes


@scenario()
def global_services(lab: Lab) -> None:
    """Global traffic crosses a P router that holds only locators, and GoBGP reads the routes."""
    check_global_services(Network(lab))


def check_global_services(network: Network) -> tuple[list[Pe], list[Host]]:
    lab, families = network.lab, ["ipv4", "ipv6"]
    observer = lab.add(GoBgp(network.linux_router("gobgp", 9), router_id(9)))
    pe1, pe2 = network.pe(1), network.pe(2)
    pe1.set("global", ipv4_sid="fc00:0:1:a4::", ipv6_sid="fc00:0:1:a6::")
    pe2.set("global", sid="fc00:0:2:b46::")
    hosts = []
    for pe in (pe1, pe2):
        pe.set("global", srv6=True, advertise=["connected"])
        pe.add("interface", name="site", addresses=gateways(pe.number))
        hosts.append(network.host("host", pe.number))
        network.plug(hosts[-1], pe.node, "site", pe.number)
        pe.peer_with(3 - pe.number, families=families)
        pe.peer_with(9, families=families)
        observer.add_neighbor(loopback(pe.number), families)
    lab.start()

    exchange(*hosts)
    routed = {e["prefix"] for e in network.p.show("fib") if e["kind"] not in ("local", "connected")}
    equal(routed, {locator(1), locator(2), locator(9)})
    equal(network.p.show("neighbors"), [])

    def sites() -> dict[str, tuple[object, ...]]:
        return {
            path["nlri"]["prefix"]: (attribute(path, MP_REACH)["nexthop"], *service_sid(path))
            for family in families
            for path in observer.paths(family)
            if path["nlri"]["prefix"] in site_prefixes(1) + site_prefixes(2)
        }

    becomes(
        sites,
        {
            "10.0.1.0/24": (loopback(1), "fc00:0:1:a4::", END_DT4),
            "fd00:1::/64": (loopback(1), "fc00:0:1:a6::", END_DT6),
            "10.0.2.0/24": (loopback(2), "fc00:0:2:b46::", END_DT46),
            "fd00:2::/64": (loopback(2), "fc00:0:2:b46::", END_DT46),
        },
    )
    return [pe1, pe2], hosts
