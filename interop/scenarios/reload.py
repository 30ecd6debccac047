"""Reloads that change what sidway has set up on the host."""

import socket

from harness import Lab, becomes, check, equal, scenario, until
from harness.traffic import arrives, await_reachable, await_unreachable, has_data, pings

from .customers import bird_ce, customer_site, lans
from .network import Network, loopback, vpn


@scenario()
def interface_moves(lab: Lab) -> None:
    """An interface moves from a VRF to the core, back, and out of the configuration."""
    net = vpn(lab)
    pe, customer = net.pe1, net.red1.node
    interface = pe.config["interface"][-1]
    lab.start()
    await_reachable(net.red1, net.red2)

    def on_host() -> bool:
        return "10.0.1.1" in pe.node.run("ip address show dev red")

    del interface["vrf"]
    pe.reload()
    becomes(on_host, True)
    for address in ("10.0.1.1", "fd00:1::1", loopback(1)):
        until(lambda: arrives(customer, pe.node, address))
    until(lambda: pings(pe.node, net.red1.ipv4))
    await_unreachable(net.red1, net.red2)

    interface["vrf"] = "red"
    pe.reload()
    becomes(on_host, False)
    await_reachable(net.red1, net.red2)
    check(not arrives(customer, pe.node, loopback(1)), "a customer reaches the host stack")
    with pe.node.socket("::", socket.SOCK_DGRAM) as service:
        service.bind(("::", 7000))
        with customer.socket("::", socket.SOCK_DGRAM) as sender:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth0")
            sender.sendto(b"hello", ("ff02::1", 7000))
        check(not has_data(service, 1), "the host stack hears a customer")

    pe.config["interface"].remove(interface)
    pe.reload()
    for hook in ("ingress", "egress"):
        becomes(lambda: pe.node.run(f"tc filter show dev red {hook}"), "")


@scenario()
def vrf_replaced(lab: Lab) -> None:
    """A CE's sessions come back when its VRF is renamed, and when it is removed and added."""
    network = Network(lab)
    pe = network.pe(1)
    ce, _, link = customer_site(lab, pe, "red", "per-ce")
    link.close()
    bird = lab.add(bird_ce(ce, 1))
    lab.start()

    def await_routes(vrf: str) -> None:
        becomes(
            lambda: sorted(e["prefix"] for e in pe.show(f"fib --vrf {vrf}") if e["kind"] == "bgp"),
            lans(1),
        )

    await_routes("red")
    pe.vrfs["red"]["name"] = "crimson"
    for entry in (pe.config["interface"][-1], *pe.config["neighbor"]):
        entry["vrf"] = "crimson"
    pe.reload()
    await_routes("crimson")

    whole = pe.config
    pe.config = whole | {"vrf": [], "neighbor": [], "interface": whole["interface"][:1]}
    pe.reload()
    equal(pe.show("neighbors"), [])
    # Untold, the CE would send its traffic this way until its hold timer ran out.
    becomes(lambda: bird.cli("show protocols").count("Received: Peer de-configured"), 2)
    pe.config = whole
    pe.reload()
    await_routes("crimson")

    pe.kill()
    pe.start()
    await_routes("crimson")


@scenario()
def listener_moves(lab: Lab) -> None:
    """`listen` changes between all addresses and one, on the same port."""
    net = vpn(lab)
    net.pe1.config["neighbor"][0]["passive"] = True
    lab.start()
    net.pe1.await_established(loopback(2))
    for address in (f"[{loopback(1)}]:179", "[::]:179"):
        net.pe1.set("bgp", listen=[address])
        net.pe1.reload()
        becomes(
            lambda: net.pe1.node.run("ss -Hltn").replace("*:179", "[::]:179").split()[3::5],
            [address],
        )
        sessions = net.pe1.neighbor(loopback(2))["sessions"]
        net.pe2.cli(f"clear {loopback(1)}")
        until(lambda: net.pe1.neighbor(loopback(2))["sessions"] > sessions)
