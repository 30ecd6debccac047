"""sidway at one end of the VPNs, and FRR with Linux seg6 at the other."""

import signal

from harness import Lab, becomes, equal, scenario
from harness.traffic import Host, await_reachable, await_unreachable, exchange, pings

from .isolation import check_vpns_apart
from .network import Network, Pe, loopback, site_prefixes


@scenario(needs_seg6=True)
def frr_pe(lab: Lab) -> None:
    """Two VPNs with an FRR PE: transposed or not, with reduced and full encapsulation."""
    check_vpns_with_frr(Network(lab))


def check_vpns_with_frr(network: Network) -> tuple[Pe, Host, Host]:
    """Returns our PE, its red site, and FRR's."""
    lab, pe = network.lab, network.pe(1)
    pe.peer_with(2)
    red, blue = network.site(pe, "red"), network.site(pe, "blue", sid_mode="per-vrf")
    frr, far = network.frr_pe(2, peer=1)
    lab.start()
    await_reachable(red, far["red"])
    sessions = pe.neighbor(loopback(2))["sessions"]

    for transpose, encapsulation in ((True, "reduced"), (False, "full")):
        pe.locator["transpose"] = transpose
        pe.set("dataplane", encapsulation=encapsulation)
        pe.reload()

        def label() -> list[int]:
            routes = frr.show("bgp ipv4 vpn 10.0.1.0/24").get("10.255.0.1:1", {})
            return [path["remoteLabel"] for path in routes.get("paths", [])]

        function = int(pe.sid("red", "End.DT4")["sid"].split(":")[3], 16)
        becomes(label, [function << 4 if transpose else 3])
        exchange(red, far["red"])
        exchange(blue, far["blue"])
        check_vpns_apart((red, far["red"]), (blue, far["blue"]))

        core = lab.capture(frr.node, "core")
        await_reachable(red, far["red"])
        ours = f"ipv6.src#1 == {loopback(1)} && (icmp || icmpv6.type in {{128, 129}})"
        headers = {found.split(",")[0] for (found,) in core.fields(ours, "ipv6.nxt")}
        equal(headers, {"4", "41"} if encapsulation == "reduced" else {"43"})
    equal(pe.neighbor(loopback(2))["sessions"], sessions)
    equal([pings(far["red"].node, own, "-W10") for own in ("10.0.1.1", "fd00:1::1")], [True, True])
    return pe, red, far["red"]


@scenario(needs_seg6=True)
def frr_pe_usid(lab: Lab) -> None:
    """The same VPNs with uSID locators at both ends."""
    network = Network(lab)
    pe = network.pe(1)
    pe.locator["format"] = "usid"
    pe.peer_with(2)
    red, blue = network.site(pe, "red"), network.site(pe, "blue", sid_mode="per-vrf")
    _, far = network.frr_pe(2, peer=1, usid=True)
    lab.start()
    exchange(red, far["red"])
    exchange(blue, far["blue"])
    for neighbor in (f"{loopback(2)} --received", f"{loopback(2)} --advertised"):
        routes = pe.show(f"routes --neighbor {neighbor}")
        behaviors = {route["behavior"] for route in routes if route["status"] != "withheld"}
        equal(behaviors, {"uDT4", "uDT6", "uDT46"})


@scenario(needs_seg6=True)
def frr_pe_recovery(lab: Lab) -> None:
    """A withdrawal by either side, or its death, stops the traffic, which returns by itself."""
    network = Network(lab)
    pe = network.pe(1)
    pe.peer_with(2)
    near = network.site(pe, "red")
    frr, hosts = network.frr_pe(2, peer=1)
    far = hosts["red"]
    lab.start()
    await_reachable(near, far)

    def in_our_fib() -> list[str]:
        return sorted(e["prefix"] for e in pe.show("fib --vrf red") if e["kind"] == "srv6")

    def in_their_fib() -> list[str]:
        tables = (frr.node.run(f"ip -{version} route show vrf red") for version in (4, 6))
        return [line.split()[0] for t in tables for line in t.splitlines() if "seg6 mode" in line]

    def redistribute(verb: str) -> None:
        families = (f"address-family {f} unicast\n{verb} connected" for f in ("ipv4", "ipv6"))
        frr.configure("\n".join(["router bgp 65000 vrf red", *families]))

    equal((in_our_fib(), in_their_fib()), (site_prefixes(2), site_prefixes(1)))

    pe.vrfs["red"]["export_filter"] = "none"
    pe.reload()
    becomes(in_their_fib, [])
    await_unreachable(far, near)
    del pe.vrfs["red"]["export_filter"]
    pe.reload()
    await_reachable(near, far)

    redistribute("no redistribute")
    becomes(in_our_fib, [])
    await_unreachable(near, far)
    redistribute("redistribute")
    await_reachable(near, far)

    pe.kill()
    becomes(in_their_fib, [])
    await_unreachable(far, near)
    pe.start()
    await_reachable(near, far)

    frr.end("bgpd", signal.SIGKILL)
    becomes(in_our_fib, [])
    await_unreachable(near, far)
    frr.start()
    exchange(near, far)
