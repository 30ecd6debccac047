"""What the EVPN scenarios are built from: PEs in a full mesh, and hosts on a LAN."""

from itertools import permutations

from harness import Lab, Node, becomes
from harness.sidway import Table
from harness.traffic import Host

from .network import Network, Pe, loopback, router_id


def mesh(lab: Lab, size: int, core_mtu: int = 9000) -> list[Pe]:
    network = Network(lab, core_mtu)
    pes = [network.pe(number) for number in range(1, size + 1)]
    for pe, other in permutations(pes, 2):
        pe.peer_with(other.number, families=["evpn"])
    return pes


def service(pe: Pe, section: str, name: str, number: int, **keys: object) -> Table:
    rd, targets = f"{router_id(pe.number)}:{number}", [f"65000:{number}"]
    return pe.add(section, name=name, rd=rd, route_targets=targets, **keys)


def await_flood_lists(pes: list[Pe], bridges: int = 1) -> None:
    for pe in pes:
        wanted = ["installed"] * bridges * (len(pes) - 1)
        becomes(lambda: [peer["state"] for peer in pe.show("evpn flood")], wanted)


def mac(number: int) -> str:
    return f"02:00:00:00:01:{number:02x}"


def lan_host(node: Node, number: int, subnet: int = 9) -> Host:
    return Host(node, f"10.0.{subnet}.{number}", f"fd00:{subnet}::{number}")


def set_up(host: Host, interface: str) -> None:
    """Its MAC follows from its addresses."""
    own = mac(int(host.ipv4.split(".")[-1]))
    host.node.ip(f"link set dev {interface} down", f"link set dev {interface} address {own} up")
    host.node.address(interface, f"{host.ipv4}/24", f"{host.ipv6}/64")


def attach(lab: Lab, pe: Pe, name: str, number: int, subnet: int = 9, **keys: object) -> Host:
    """A host, and the port `name` that it is on."""
    host = lan_host(lab.node(f"{name}{pe.number}"), number, subnet)
    pe.add("interface", name=name, **keys)
    lab.link(pe.node, name, host.node, "eth0")
    set_up(host, "eth0")
    return host


def where(pe: Pe, bridge: str, address: str) -> list[str]:
    """The circuit, or the PEs, by which the dataplane reaches a MAC."""
    for entry in pe.show("evpn macs"):
        if (entry["bridge"], entry["mac"]) == (bridge, address):
            hops = sorted(entry["pes"]) if entry["state"] == "installed" else []
            return [entry["circuit"]] if entry["circuit"] else hops
    return []


def at(*numbers: int) -> list[str]:
    return [loopback(number) for number in numbers]
