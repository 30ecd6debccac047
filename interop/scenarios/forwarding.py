"""The userspace backend between Linux hosts: hop limits, MTUs, counters."""

import json
import socket

from harness import Lab, Node, Sidway, becomes, check, equal, scenario, until
from harness.traffic import await_reachable, exchange, listen, pings, tcp, udp

from .network import Vpn, vpn

OUTER_HEADER = 40


@scenario()
def own_addresses(lab: Lab) -> None:
    """Ping to the PEs' addresses in a VRF, TTL errors, and traceroute."""
    net = vpn(lab)
    lab.start()
    await_reachable(net.red1, net.red2)
    for near, far, host in (
        ("10.0.1.1", "10.0.2.1", net.red2.ipv4),
        ("fd00:1::1", "fd00:2::1", net.red2.ipv6),
    ):
        for address in (near, far):
            check(pings(net.red1.node, address, "-W10"), f"{address} does not answer")
        for ttl, router in ((1, near), (2, far)):
            answer = net.red1.node.attempt(f"ping -n -c1 -W10 -t{ttl} {host}").stdout
            check(f"From {router} " in answer and "exceeded" in answer, answer)
        # The P router sees only the outer header, so it is not a hop.
        equal(traceroute(net.red1.node, host), [near, far, host])
        equal(traceroute(net.red1.node, far), [near, far])


def traceroute(source: Node, address: str) -> list[str]:
    lines = source.run(f"traceroute -n -q1 -N1 -m5 -w10,0,0 {address}").splitlines()
    return [line.split()[1] for line in lines[1:]]


@scenario()
def small_core_mtu(lab: Lab) -> None:
    """1500 octets into a 1500-octet core: path MTU errors, fragments, and bulk TCP."""
    net = vpn(lab, core_mtu=1500)
    lab.start()
    await_reachable(net.red1, net.red2)
    check_small_core_mtu(net)


def check_small_core_mtu(net: Vpn) -> None:
    source, fits = net.red1.node, 1500 - OUTER_HEADER

    # Without DF, IPv4 is fragmented instead.
    with (
        listen(net.red2.node, net.red2.ipv4) as receiver,
        source.socket(net.red2.ipv4, socket.SOCK_DGRAM) as sender,
    ):
        ip_mtu_discover, data = 10, bytes(range(184)) * 8
        sender.setsockopt(socket.IPPROTO_IP, ip_mtu_discover, 0)
        sender.sendto(data, receiver.getsockname())
        equal(receiver.recv(2000), data)
    equal(net.pe1.drops("too-big"), 0)

    # Neither host has been told yet, so TCP must find out.
    for address in net.red1.addresses:
        equal(path_mtu(net.red2.node, address), None)
        tcp(net.red2.node, source, address)
        equal(path_mtu(net.red2.node, address), fits)

    for address, gateway, headers in zip(
        net.red2.addresses, ("10.0.1.1", "fd00:1::1"), (28, 48), strict=True
    ):
        check(pings(source, address, f"-W10 -M do -s {fits - headers}"), f"{fits} octets are lost")
        answer = source.attempt(f"ping -n -c1 -W10 -M do -s {fits + 1 - headers} {address}").stdout
        check(f"From {gateway} " in answer and f"mtu={fits}" in answer.replace(" ", ""), answer)

    exchange(net.red1, net.red2)


def path_mtu(node: Node, address: str) -> int | None:
    (route,) = json.loads(node.run(f"ip -json route get {address}"))
    return next((int(metrics["mtu"]) for metrics in route.get("metrics", [])), None)


@scenario()
def jumbo_frames(lab: Lab) -> None:
    """Every link has an MTU of 9500, as in containerlab."""
    net = vpn(lab, core_mtu=9500, site_mtu=9500)
    lab.start()
    fits = 9500 - OUTER_HEADER
    exchange(net.red1, net.red2, datagram=fits - 48)
    for address, headers in zip(net.red2.addresses, (28, 48), strict=True):
        check(pings(net.red1.node, address, f"-W10 -M do -s {fits - headers}"), address)
        equal(path_mtu(net.red1.node, address), fits)


@scenario()
def host_forwarding_on(lab: Lab) -> None:
    """No packet is doubled or refused when the routers' kernels forward as well."""
    net = vpn(lab)
    routers = (net.pe1, net.network.p, net.pe2)
    for router in routers:
        router.node.sysctl(1, "net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding")
    lab.start()
    await_reachable(net.red1, net.red2)

    def forwarded_by_kernels() -> list[int]:
        return [router.node.counter("Ip6OutForwDatagrams") for router in routers]

    core, before = lab.capture(net.pe2.node, "core"), forwarded_by_kernels()
    for address, request, number in (
        (net.red2.ipv4, "icmp.type == 8", "icmp.seq"),
        (net.red2.ipv6, "icmpv6.type == 128", "icmpv6.echo.sequence_number"),
    ):
        udp(net.red1.node, net.red2.node, address)
        answer = net.red1.node.run(f"ping -n -c20 -i0.01 -w30 {address}")
        check("DUP" not in answer, answer)
        seen = core.fields(request, number)
        check(len(seen) == len(set(seen)) >= 20, seen)
    equal(core.count("icmpv6.type < 128"), 0)
    equal(forwarded_by_kernels(), before)


@scenario()
def counters(lab: Lab) -> None:
    """SIDs, interfaces and drop reasons count exactly what was sent."""
    net = vpn(lab)
    net.pe1.add("route", prefix="192.0.2.0/24", vrf="red", discard=True)
    lab.start()
    await_reachable(net.red1, net.red2)

    def send(address: str, count: int) -> None:
        with net.red1.node.socket(address, socket.SOCK_DGRAM) as sender:
            for _ in range(count):
                sender.sendto(bytes(100), (address, 7000))

    def sid_counts() -> list[int]:
        return [net.pe2.sid("red", behavior)["packets"] for behavior in ("End.DT4", "End.DT6")]

    def sent_bytes(router: Sidway, name: str) -> int:
        return next(int(i["sent_bytes"]) for i in router.show("interfaces") if i["name"] == name)

    (ipv4, ipv6), octets = sid_counts(), sent_bytes(net.pe2, "red")
    with (
        listen(net.red2.node, net.red2.ipv4, 7000),
        listen(net.red2.node, net.red2.ipv6, 7000),
    ):
        send(net.red2.ipv4, 7)
        send(net.red2.ipv6, 11)
        becomes(sid_counts, [ipv4 + 7, ipv6 + 11])
    # Neighbour discovery may add to it.
    until(lambda: sent_bytes(net.pe2, "red") >= octets + 7 * 142 + 11 * 162)

    no_route = net.pe1.drops("no-route")
    send("198.51.100.1", 3)
    send("192.0.2.1", 5)
    becomes(lambda: net.pe1.drops("no-route"), no_route + 3)
    becomes(lambda: net.pe1.drops("discard-route"), 5)
