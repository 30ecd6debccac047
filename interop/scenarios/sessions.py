"""What protects and ends a session, against FRR. sidway forwards nothing here."""

from collections.abc import Iterable

from harness import Frr, Lab, Node, Sidway, becomes, check, equal, scenario, until
from harness.sidway import Table

OURS = ("192.0.2.1", "2001:db8::1")
THEIRS = ("192.0.2.2", "2001:db8::2")
FRR_AS = 65001


def frr_config(neighbors: Iterable[str], *options: str, more: str = "") -> str:
    """Each neighbor gets each of the options."""
    lines = [f"router bgp {FRR_AS}", "bgp router-id 10.255.0.2", "no bgp ebgp-requires-policy"]
    for address in neighbors:
        lines += [
            f"neighbor {address} {o}" for o in ("remote-as 65000", "timers connect 1", *options)
        ]
    return "\n".join([*lines, "no bgp network import-check", more])


def pair(lab: Lab, config: str, *, zebra: bool = False) -> tuple[Sidway, Frr]:
    ours, theirs = lab.node("sidway"), lab.node("frr")
    lab.link(ours, "eth0", theirs, "eth0")
    for node, (ipv4, ipv6) in ((ours, OURS), (theirs, THEIRS)):
        node.address("eth0", f"{ipv4}/24", f"{ipv6}/64")
    frr = lab.add(Frr(theirs, config, zebra=zebra))
    return lab.add(Sidway(ours, "10.255.0.1")), frr


def add_frr(router: Sidway, address: str, **keys: object) -> Table:
    settings = {"families": ["ipv4"], "import_filter": "all", "export_filter": "all"}
    return router.add_neighbor(address, FRR_AS, **(settings | keys))


def await_discards(node: Node, counter: str) -> None:
    """Waits for the kernel to throw several more segments away, for the counter's reason."""
    before = node.counter(counter)
    until(lambda: node.counter(counter) >= before + 4)


def states(router: Sidway) -> set[str]:
    return {neighbor["state"] for neighbor in router.show("neighbors")}


@scenario()
def md5(lab: Lab) -> None:
    """TCP-MD5 with FRR on IPv4 and IPv6, as either end: the right key, a wrong one, and none."""
    router, frr = pair(lab, frr_config(OURS, "password right"))
    neighbors = [add_frr(router, address, password="wrong", passive=True) for address in THEIRS]
    lab.start()

    def change(**keys: object) -> None:
        for neighbor in neighbors:
            neighbor.update(keys)
        router.reload()

    def sessions() -> list[int]:
        return [neighbor["sessions"] for neighbor in router.show("neighbors")]

    await_discards(router.node, "TcpExtTCPMD5Failure")
    equal(sessions(), [0, 0])
    change(password="right")
    becomes(lambda: states(router), {"established"})

    frr.configure(frr_config(OURS, "passive"))
    before = sessions()
    change(password="wrong", passive=False)
    await_discards(frr.node, "TcpExtTCPMD5Failure")
    equal(sessions(), before)
    change(password="right")
    becomes(lambda: states(router), {"established"})

    frr.kill()
    frr.config, before = frr_config(OURS), sessions()
    frr.start()
    await_discards(router.node, "TcpExtTCPMD5NotFound")
    equal(sessions(), before)


@scenario()
def gtsm(lab: Lab) -> None:
    """With GTSM, FRR gets a session only once it sends with a TTL of 255, and checks ours."""
    router, frr = pair(lab, frr_config(OURS))
    neighbors = [add_frr(router, address, ttl_security=True, passive=True) for address in THEIRS]
    lab.start()
    await_discards(router.node, "TcpExtTCPMinTTLDrop")
    equal([neighbor["sessions"] for neighbor in router.show("neighbors")], [0, 0])

    for we_connect in (False, True):
        frr.kill()
        frr.config = frr_config(OURS, "ttl-security hops 1", *["passive"] * we_connect)
        router.stop()
        for neighbor in neighbors:
            neighbor["passive"] = not we_connect
        lab.start()
        becomes(lambda: states(router), {"established"})


@scenario()
def multihop(lab: Lab) -> None:
    """eBGP with an FRR that is two hops away needs `multihop`, with GTSM as well."""
    ours, middle, theirs = lab.node("sidway"), lab.node("middle"), lab.node("frr")
    middle.sysctl(1, "net.ipv6.conf.all.forwarding")
    for number, node in enumerate((ours, theirs), 1):
        lab.link(node, "eth0", middle, node.name)
        node.address("eth0", f"2001:db8:{number}::1/64")
        middle.address(node.name, f"2001:db8:{number}::2/64")
        node.ip(f"route add 2001:db8::/32 via 2001:db8:{number}::2")
    near, far = "2001:db8:1::1", "2001:db8:2::1"
    frr = lab.add(Frr(theirs, frr_config([near], "ebgp-multihop 2", "passive")))
    router = lab.add(Sidway(ours, "10.255.0.1"))
    neighbor = add_frr(router, far)
    lab.start()

    await_discards(middle, "Icmp6OutTimeExcds")
    equal(router.neighbor(far)["sessions"], 0)
    neighbor["multihop"] = 2
    router.reload()
    router.await_established(far)

    frr.kill()
    frr.config = frr_config([near], "ttl-security hops 2", "passive")
    neighbor["ttl_security"] = True
    router.reload()
    frr.start()
    router.await_established(far)


@scenario()
def neighbor_range(lab: Lab) -> None:
    """FRR is accepted from a prefix range, with the range's key, and refused from outside it."""
    config = frr_config(OURS, more=f"neighbor {OURS[0]} password secret\nnetwork 10.1.0.0/24")
    router, _ = pair(lab, config)
    add_frr(router, "192.0.2.0/28", password="secret")
    add_frr(router, "2001:db8::100/120")
    lab.start()

    def admitted() -> list[tuple[str, str]]:
        neighbors = router.show("neighbors")
        return [(n["address"], n["range"]) for n in neighbors if n["state"] == "established"]

    becomes(admitted, [(THEIRS[0], "192.0.2.0/28")])
    becomes(lambda: router.prefixes(f"--neighbor {THEIRS[0]}"), ["10.1.0.0/24"])
    until(lambda: f"refused a connection from {THEIRS[1]}" in router.log("sidway"))
    equal(admitted(), [(THEIRS[0], "192.0.2.0/28")])


@scenario()
def prefix_limit(lab: Lab) -> None:
    """One prefix too many ends the session, and FRR learns why."""
    router, frr = pair(lab, frr_config(OURS[:1], more="network 10.1.0.0/24\nnetwork 10.2.0.0/24"))
    neighbor = add_frr(router, THEIRS[0], max_prefixes=2, passive=True)
    lab.start()

    def received() -> int:
        return len(router.prefixes(f"--neighbor {THEIRS[0]}"))

    becomes(received, 2)
    frr.configure(f"router bgp {FRR_AS}\nnetwork 10.3.0.0/24")
    # Cease, maximum number of prefixes reached (RFC 4486).
    becomes(lambda: frr.neighbor(OURS[0]).get("lastErrorCodeSubcode"), "0601")
    becomes(received, 0)
    error = router.neighbor(THEIRS[0])["last_error"]
    check("prefixes" in error, error)

    neighbor["max_prefixes"] = 3
    router.reload()
    router.cli(f"clear {THEIRS[0]}")
    becomes(received, 3)


@scenario()
def shutdown_message(lab: Lab) -> None:
    """Shutdown messages pass in both directions, and a soft clear keeps the session."""
    router, frr = pair(lab, frr_config(OURS[:1], more="network 10.1.0.0/24"))
    neighbor = add_frr(router, THEIRS[0], passive=True)
    lab.start()

    def message_at_frr() -> object:
        return frr.neighbor(OURS[0]).get("lastShutdownDescription")

    becomes(lambda: router.prefixes(f"--neighbor {THEIRS[0]}"), ["10.1.0.0/24"])
    router.cli(f"clear {THEIRS[0]} --soft=in")
    becomes(lambda: frr.neighbor(OURS[0])["messageStats"]["routeRefreshRecv"], 1)
    equal(router.neighbor(THEIRS[0])["sessions"], 1)

    router.cli(f"clear {THEIRS[0]} --message 'back at once'")
    becomes(message_at_frr, "back at once")
    router.await_established(THEIRS[0])

    neighbor.update(shutdown=True, shutdown_message="fibre works until noon")
    router.reload()
    becomes(message_at_frr, "fibre works until noon")
    neighbor["shutdown"] = False
    router.reload()
    router.await_established(THEIRS[0])

    frr.configure(f"router bgp {FRR_AS}\nneighbor {OURS[0]} shutdown message ticket 4711")
    until(lambda: "ticket 4711" in (router.neighbor(THEIRS[0])["last_error"] or ""))
