"""EVPN VPWS, between two sidways and with Linux's l2encap and End.DX2."""

from harness import Lab, Sidway, becomes, equal, scenario
from harness.frames import BROADCAST, Tap, frame, tagged
from harness.traffic import Host, arrives, exchange

from .ethernet import attach, lan_host, mac, mesh, service, set_up
from .network import Network, Pe, loopback, router_id

LACP = "01:80:c2:00:00:02"


def states(pe: Pe) -> dict[str, str]:
    return {instance["name"]: instance["state"] for instance in pe.show("evpn instances")}


@scenario()
def evpn_pseudowire(lab: Lab) -> None:
    """Pseudowires carry tagged and untagged frames, over a core as narrow as the edge."""
    pes = pe1, _ = mesh(lab, 2, core_mtu=1500)
    names, hosts = ("port", "vlan", "bundle"), []
    for pe in pes:
        for number, name in enumerate(names, 200):
            service(pe, "pseudowire", name, number, local_id=pe.number, remote_id=3 - pe.number)
        vlans = [(10 * pe.number, "vlan"), (31, "bundle"), (32, "bundle")]
        tags = [{"id": number, "pseudowire": name} for number, name in vlans]
        hosts.append(attach(lab, pe, "wire", pe.number, pseudowire="port", vlan=tags))
    lab.start()
    for pe in pes:
        becomes(lambda: (states(pe), pe.router()["fib_backlog"]), (dict.fromkeys(names, "up"), 0))
    equal(sorted(s["behavior"] for s in pe1.show("sids")), ["End.DX2", "End.DX2", "End.DX2V"])
    exchange(*hosts)
    equal(hosts[0].node.run(f"ip route get {hosts[1].ipv4}").split()[-2:], ["mtu", "1446"])

    with Tap(hosts[0].node, "eth0") as near, Tap(hosts[1].node, "eth0") as far:
        for sender, receiver, ids in ((near, far, (10, 20)), (far, near, (20, 10))):
            plain = frame(mac(7), BROADCAST)
            unchanged = [plain, frame(mac(7), LACP), tagged(99, tagged(98, plain))]
            unchanged += [tagged(31, plain), tagged(32, plain)]
            sender.send(*unchanged, tagged(0xA000 | ids[0], plain))
            receiver.await_once(*unchanged, tagged(0xA000 | ids[1], plain))

    hosts[1].node.ip("link set dev eth0 down")
    becomes(lambda: states(pe1), dict.fromkeys(names, "down"))
    equal(pe1.show(f"routes --neighbor {loopback(2)}"), [])
    hosts[1].node.ip("link set dev eth0 up")
    becomes(lambda: states(pe1), dict.fromkeys(names, "up"))


@scenario(needs_seg6=True)
def pseudowire_to_linux(lab: Lab) -> None:
    """Untagged and tagged traffic with Linux's l2encap and End.DX2 as the far end."""
    network = Network(lab)
    pe, linux = network.pe(1), network.linux_router("pe2", 2)
    pe.peer_with(2, families=["evpn"])
    # Linux has no control plane for this, so a sidway that forwards nothing speaks for it.
    speaker = lab.add(Sidway(linux, router_id(2)))
    speaker.set("dataplane", backend="none")
    speaker.add_neighbor(loopback(1), local_address=loopback(2), families=["evpn"])
    wires = {"port": 200, "vlan": 201}
    for name, number in wires.items():
        service(pe, "pseudowire", name, number, local_id=1, remote_id=2)
    near = attach(lab, pe, "wire", 1, pseudowire="port", vlan=[{"id": 10, "pseudowire": "vlan"}])
    far = lan_host(lab.node("wire2"), 2)
    lab.link(linux, "eth0", far.node, "eth0")
    set_up(far, "eth0")
    # Linux loses the oversized frames of segmentation offload in l2encap.
    far.node.run("ethtool --offload eth0 tx off")
    # l2encap is a route: it takes only IP, and only what is for the MAC of its own interface.
    linux.ip(f"link set dev eth0 address {mac(1)}")
    # End.DX2 counts a tag against the MTU.
    linux.ip("link set dev eth0 mtu 1504")
    linux.sysctl(1, "net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding")
    linux.sysctl(1, "net.ipv6.conf.all.seg6_enabled", "net.ipv6.conf.core.seg6_enabled")
    linux.sysctl(0, "net.ipv4.conf.all.rp_filter", "net.ipv4.conf.default.rp_filter")
    linux.sysctl(0, "net.ipv4.conf.eth0.rp_filter")
    linux.ip(f"sr tunsrc set {loopback(2)}")
    for node in (near.node, far.node, linux):
        node.ip("link add link eth0 name eth0.10 up type vlan id 10")
    in_vlan = lan_host(near.node, 1, 8), lan_host(far.node, 2, 8)
    for host in in_vlan:
        set_up(host, "eth0.10")
    lab.start()

    def join(name: str, hosts: tuple[Host, Host], interface: str, mode: str) -> None:
        number = wires[name]
        theirs = f"fc00:0:2:{number}::"
        linux.ip(f"route add {theirs}/64 encap seg6local action End.DX2 oif eth0 dev core")
        speaker.cli(
            f"announce --evpn 1 --rd {router_id(2)}:{number} --ethernet-tag 2 --l2-sid {theirs}"
            f" --route-targets 65000:{number} --next-hop {loopback(2)} --flags primary"
        )
        becomes(lambda: states(pe)[name], "up")
        (ours,) = next(i["sids"] for i in pe.show("evpn instances") if i["name"] == name)
        for address in hosts[0].addresses:
            linux.ip(f"route add {address} encap seg6 mode {mode} segs {ours} dev core")
        for host, other, known in ((hosts[0], hosts[1], mac(2)), (hosts[1], hosts[0], mac(1))):
            host.node.ip(
                *(f"neighbor replace {a} lladdr {known} dev {interface}" for a in other.addresses)
            )

    join("port", (near, far), "eth0", "l2encap")
    join("vlan", in_vlan, "eth0.10", "l2encap.red")
    exchange(near, far)
    pe.set("dataplane", encapsulation="full")
    pe.reload()
    exchange(*in_vlan)

    with Tap(near.node, "eth0") as ours, Tap(far.node, "eth0") as theirs:
        frames = [frame(mac(7), BROADCAST), tagged(10, frame(mac(7), mac(8)))]
        ours.send(*frames)
        theirs.await_once(*frames)

    # The other way, Linux is no wire.
    far.node.ip(f"neighbor replace {near.ipv4} lladdr {mac(7)} dev eth0")
    near.node.ip(f"link set dev eth0 address {mac(7)}")
    equal(arrives(far.node, near.node, near.ipv4), False)
