"""The locators come by BGP, from a core that is not ours."""

from harness import Frr, Lab, Sidway, becomes, check, scenario
from harness.traffic import Host, await_reachable, exchange, udp

from .decoders import OPEN_EBGP
from .network import Network, Pe, locator, loopback, router_id

CORE_AS = 65001
LINKS = ("a", "b")


@scenario()
def bgp_underlay(lab: Lab) -> None:
    """An FRR P router gives the PEs each other's locators on two links, which share the flows."""
    network = Network(lab)
    p = lab.node("frr")
    p.sysctl(1, "net.ipv6.conf.all.forwarding")
    config = [
        f"router bgp {CORE_AS}",
        f"bgp router-id {router_id(9)}",
        "no bgp ebgp-requires-policy",
        "no bgp default ipv4-unicast",
        "neighbor pes peer-group",
        "neighbor pes remote-as 65000",
        "bgp listen range 2001:db8::/32 peer-group pes",
        "address-family ipv6 unicast",
        "neighbor pes activate",
        "neighbor pes as-override",
    ]
    lab.add(Frr(p, "\n".join(config), zebra=True))
    pes, hosts = [], []
    for number in (1, 2):
        pe = lab.add(Pe(lab.node(f"pe{number}"), number))
        for link in LINKS:
            subnet = f"2001:db8:{number}:{link}::"
            lab.link(pe.node, f"core-{link}", p, f"pe{number}-{link}", 9000)
            p.address(f"pe{number}-{link}", f"{subnet}2/64")
            pe.add("interface", name=f"core-{link}", addresses=[f"{subnet}1/64"])
            pe.add_neighbor(f"{subnet}2", CORE_AS, families=["ipv6"], **OPEN_EBGP)
        pe.peer_with(3 - number)
        pes.append(pe)
        hosts.append(network.site(pe, "red"))
    lab.start()
    pe, (near, far) = pes[0], hosts

    def ways() -> list[str]:
        route = pe.node.run(f"ip -6 route show {locator(2)}")
        return [link for link in LINKS if f"core-{link}" in route]

    becomes(ways, ["a", "b"])
    exchange(near, far)
    check_both_links_used(pe, near, far)

    sessions = pe.neighbor(loopback(2))["sessions"]
    pe.node.ip("link set dev core-a down")
    becomes(ways, ["b"])
    becomes(lambda: "pe1-a" in p.run(f"ip -6 route show {locator(1)}"), False)
    exchange(near, far)

    pe.node.ip("link set dev core-a up")
    becomes(ways, ["a", "b"])
    await_reachable(near, far)
    check(pe.neighbor(loopback(2))["sessions"] == sessions, "the VPN session was reset")


def check_both_links_used(pe: Sidway, near: Host, far: Host) -> None:
    def sent() -> list[int]:
        return [i["sent_packets"] for i in pe.show("interfaces") if i["name"].startswith("core")]

    before = sent()
    # Each has a new source port. They all take one link once in 2^39 runs.
    for _ in range(40):
        udp(near.node, far.node, far.ipv4, bursts=1)
    shares = [after - earlier for earlier, after in zip(before, sent(), strict=True)]
    check(min(shares) >= 20, f"packets by link: {shares}")
