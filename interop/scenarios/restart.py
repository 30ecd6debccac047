"""Graceful restart (RFC 4724), against FRR."""

import signal

from harness import Frr, Lab, becomes, equal, scenario
from harness.traffic import Host, await_reachable, await_unreachable

from .network import loopback, vpn
from .sessions import FRR_AS, OURS, THEIRS, add_frr, frr_config, pair

CUSTOMER_ROUTES = "--prefix 172.16.0.0/16 --longer"
# FRR refuses these unless zebra runs.
RESTARTS = "bgp graceful-restart\nbgp graceful-restart preserve-fw-state"


@scenario()
def restart_helper(lab: Lab) -> None:
    """Traffic to an FRR CE goes on while it restarts, until End-of-RIB or the restart time."""
    net = vpn(lab)
    pe, ce = net.pe1, net.red1.node
    kept, dropped = "172.16.1.0/24", "172.16.2.0/24"
    ce.address("lo", "172.16.1.2/32")
    behind = Host(ce, "172.16.1.2", net.red1.ipv6)

    def config(seconds: int, *networks: str) -> str:
        lines = [RESTARTS, f"bgp graceful-restart restart-time {seconds}"]
        lines += [f"network {network}" for network in networks]
        return frr_config(["10.0.1.1"], "passive", more="\n".join(lines))

    def at_pe() -> dict[str, bool]:
        routes = pe.show(f"routes --vrf red {CUSTOMER_ROUTES}")
        return {route["prefix"]: route["stale"] for route in routes}

    def at_far_pe() -> list[str]:
        return net.pe2.prefixes(f"--vrf red {CUSTOMER_ROUTES}")

    frr = lab.add(Frr(ce, config(300, kept, dropped), zebra=True))
    pe.add_neighbor(net.red1.ipv4, FRR_AS, vrf="red")
    lab.start()
    becomes(at_far_pe, [kept, dropped])
    await_reachable(behind, net.red2)
    updates = net.pe2.neighbor(loopback(1))["updates_received"]

    frr.end("bgpd", signal.SIGKILL)
    becomes(at_pe, {kept: True, dropped: True})
    await_reachable(behind, net.red2)
    equal(net.pe2.neighbor(loopback(1))["updates_received"], updates)

    frr.config = config(3, kept)
    frr.start()
    becomes(at_pe, {kept: False})
    becomes(at_far_pe, [kept])
    # The far PE has heard of the one withdrawal, and of nothing else.
    equal(net.pe2.neighbor(loopback(1))["updates_received"], updates + 1)

    frr.end("bgpd", signal.SIGKILL)
    becomes(at_far_pe, [])
    await_unreachable(net.red2, Host(ce, behind.ipv4, behind.ipv4))


@scenario()
def restart_speaker(lab: Lab) -> None:
    """FRR keeps the routes of a sidway that restarts, and drops those that do not return."""
    router, frr = pair(
        lab, frr_config(OURS[:1], "passive", more="bgp graceful-restart"), zebra=True
    )
    kept, dropped = "10.1.0.0/24", "10.2.0.0/24"
    router.set("bgp", graceful_restart=True, restart_time=300)
    router.set("global", advertise=["static"])
    for prefix in (kept, dropped):
        router.add("route", prefix=prefix, discard=True)
    add_frr(router, THEIRS[0])
    lab.start()

    def at_frr() -> dict[str, bool]:
        return {p: paths[0].get("stale", False) for p, paths in frr.routes("ipv4 unicast").items()}

    becomes(at_frr, {kept: False, dropped: False})
    router.kill()
    becomes(at_frr, {kept: True, dropped: True})

    link = lab.capture(frr.node, "eth0")
    router.config["route"].pop()
    router.start()
    becomes(at_frr, {kept: False})
    becomes(lambda: router.router()["restarting"], False)
    flags = ("timers.restart_flag", "timers.restart_time", "flag.pfs")
    offer = link.fields(
        f"ip.src == {OURS[0]} && bgp.type == 1", *(f"bgp.cap.gr.{f}" for f in flags)
    )
    equal(set(offer), {("True", "300", "True")})
    # It was End-of-RIB that removed the other route.
    equal(link.count(f"ip.src == {OURS[0]} && bgp.withdrawn_prefix"), 0)
    equal(frr.neighbor(OURS[0])["gracefulRestartInfo"]["endOfRibRecv"], {"ipv4Unicast": True})
