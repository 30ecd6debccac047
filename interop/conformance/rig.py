"""The dataplane with four neighbors, each a namespace on a veth: two in the core, one in each VRF.

The neighbors' kernels answer ARP and neighbor discovery. All other packets are the suite's.
"""

import select
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from ipaddress import ip_interface
from itertools import count
from pathlib import Path
from typing import Self

import grpc
from sidway.v1.dataplane_entry_pb2 import DataplaneEntry as Entry
from sidway.v1.dataplane_entry_pb2 import DataplaneHop as Hop
from sidway.v1.dataplane_pb2_grpc import DataplaneServiceStub

from harness import Node, check, equal, until
from harness.checks import PATIENCE

from .packets import Ip, parse, udp
from .session import DISCARD, LOCAL, Session, group, route, settings

GLOBAL, RED, BLUE = 0, 1, 2
SOURCE, LOCATOR = "fc00:0:1::1", "fc00:0:1::/48"
MTU = 1600
ETH_P_ALL, ETHER_TYPES = 3, {False: b"\x08\x00", True: b"\x86\xdd"}


@dataclass(frozen=True)
class Port:
    """The dataplane's addresses on it end in 1, and the neighbor's in 2."""

    id: int
    name: str
    table: int
    networks: tuple[str, str]

    def own(self, ipv6: bool) -> str:
        return f"{self.networks[ipv6]}1"

    def far(self, ipv6: bool) -> str:
        return f"{self.networks[ipv6]}2"

    def addresses(self, host: int) -> list[str]:
        return [f"{self.networks[0]}{host}/24", f"{self.networks[1]}{host}/64"]

    def via(self, ipv6: bool = True) -> Hop.Forward:
        return Hop.Forward(interface=self.id, gateway=self.far(ipv6))

    def entry(self, boundary: Entry.Interface.Boundary | None = None) -> Entry:
        return Entry(
            interface=Entry.Interface(
                id=self.id,
                name=self.name,
                table=self.table,
                addresses=self.addresses(1),
                boundary=boundary,
            )
        )


CORE1 = Port(1, "core1", GLOBAL, ("198.51.100.", "2001:db8:1::"))
CORE2 = Port(2, "core2", GLOBAL, ("203.0.113.", "2001:db8:2::"))
TO_RED = Port(3, "to-red", RED, ("10.0.1.", "fd00:1::"))
TO_BLUE = Port(4, "to-blue", BLUE, TO_RED.networks)
PORTS = (CORE1, CORE2, TO_RED, TO_BLUE)
# The other routers' locators, and where they are.
FAR_LOCATORS = {"fc00:0:2::/48": CORE1, "fc00:0:3::/48": CORE2}
# What a customer's packet may be for, by whether it is IPv6.
FAR_PREFIXES, FAR_HOSTS = ("10.9.0.0/16", "fd00:9::/32"), ("10.9.0.9", "fd00:9::9")
FAMILIES = (False, True)


class NotApplicableError(Exception):
    pass


def ip(command: str) -> None:
    """In the dataplane's namespace, which is ours."""
    subprocess.run(["ip", *command.split()], check=True)


class Rig:
    def __init__(self, server: str, *, forwards: bool) -> None:
        self.forwards = forwards
        self._cleanup = ExitStack()
        channel = grpc.insecure_channel(server, [("grpc.default_authority", "localhost")])
        self.stub = DataplaneServiceStub(self._cleanup.enter_context(channel))
        self.neighbors: dict[Port, Node] = {}
        self._sockets: dict[socket.socket, Port] = {}
        self._groups = count(1)

    def __enter__(self) -> Self:
        with ExitStack() as undo:
            undo.push(self._cleanup)
            for port in PORTS:
                self._plug(port)
            self.session = Session(self.stub)
            undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._cleanup:
            self.reconnect()
            self.session.clear()
            self.session.close()

    def _plug(self, port: Port) -> None:
        node = self.neighbors[port] = Node(f"conformance-{port.name}", Path())
        self._cleanup.callback(node.delete)
        ip(
            f"link add name {port.name} address {mac(port)} mtu {MTU} type veth"
            f" peer name eth0 mtu {MTU} netns {node.name}"
        )
        self._cleanup.callback(ip, f"link delete {port.name}")
        node.sysctl(1, "net.ipv6.conf.eth0.keep_addr_on_down")
        node.ip("link set eth0 up")
        node.address("eth0", *port.addresses(2))
        with node.inside():
            tap = self._cleanup.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        tap.bind(("eth0", ETH_P_ALL))
        self._sockets[tap] = port

    def reconnect(self) -> None:
        self.session.close()
        self.session = Session(self.stub)

    def prepare(self) -> None:
        """Starts a session that has what a PE has before its first service, and nothing else."""
        self.reconnect()
        self._groups = count(1)
        self.session.set(*self.devices())
        links = self.session.links
        self.session.await_events(lambda: all(p.id in links and links[p.id].up for p in PORTS))
        self.session.set(*self.basic_routes())
        self.session.prune()
        if self.forwards:
            self._await_neighbors()

    def devices(self) -> list[Entry]:
        names = {GLOBAL: "global", RED: "red", BLUE: "blue"}
        tables = [Entry(table=Entry.Table(id=number, name=n)) for number, n in names.items()]
        return [settings(SOURCE), *tables, *(port.entry() for port in PORTS)]

    def basic_routes(self) -> Iterator[Entry]:
        for port in PORTS:
            addresses = [ip_interface(address) for address in port.addresses(1)]
            attached = Hop(forward=Hop.Forward(interface=port.id))
            yield from self.routes(port.table, [str(a.network) for a in addresses], attached)
            yield from self.routes(port.table, [str(ip_interface(a.ip)) for a in addresses], LOCAL)
        yield from self.routes(GLOBAL, [f"{SOURCE}/128"], LOCAL)
        yield from self.routes(GLOBAL, [LOCATOR], DISCARD)
        for locator, port in FAR_LOCATORS.items():
            yield from self.routes(GLOBAL, [locator], Hop(forward=port.via()))

    def routes(self, table: int, prefixes: list[str], *hops: Hop) -> list[Entry]:
        """With a new group."""
        number = next(self._groups)
        return [group(number, *hops), *(route(table, prefix, number) for prefix in prefixes)]

    def _await_neighbors(self) -> None:
        """A dataplane may drop packets while it asks for a MAC. After this, it may lose none."""
        for source, port in ((CORE2, CORE1), (CORE1, CORE2), (TO_RED,) * 2, (TO_BLUE,) * 2):
            for ipv6 in FAMILIES:

                def arrives() -> bool:
                    packet = self.send(source, udp(f"{source.networks[ipv6]}3", port.far(ipv6)))
                    return bool(self._receive([packet], 1))

                until(arrives)

    def need_packets(self) -> None:
        if not self.forwards:
            raise NotApplicableError("it forwards nothing")

    def has(self, behavior: str, *flavors: str) -> bool:
        behaviors = self.session.welcome.capabilities.behaviors
        return any(b.name == behavior and set(flavors) <= set(b.flavors) for b in behaviors)

    def send(self, port: Port, packet: Ip) -> Ip:
        (tap,) = (tap for tap, place in self._sockets.items() if place == port)
        macs = bytes.fromhex(mac(port).replace(":", "")) + tap.getsockname()[4]
        tap.send(macs + ETHER_TYPES[packet.is_ipv6] + bytes(packet))
        return packet

    def receive(self, like: Ip) -> tuple[Port, Ip]:
        """The packet with the content of `like`, and where it comes out."""
        found = self._receive([like], PATIENCE / 6)
        check(found, f"nothing came of {like}")
        return found[0]

    def carry(self, port: Port, packet: Ip) -> tuple[Port, Ip]:
        return self.receive(self.send(port, packet))

    def check_dropped(self, port: Port, packet: Ip) -> None:
        """A later packet, which the dataplane sends back, shows that it is done with this one."""
        marker = udp(f"{port.networks[True]}3", port.far(True))
        found = self._receive([self.send(port, packet), self.send(port, marker)], PATIENCE / 6)
        equal(found, [(port, marker)])

    def is_silent(self, port: Port, packet: Ip) -> bool:
        """For where no packet can serve as a marker."""
        return not self._receive([self.send(port, packet)], 0.5)

    def _receive(self, wanted: list[Ip], seconds: float) -> list[tuple[Port, Ip]]:
        """Waits for the last of `wanted`, and returns all of them that have come by then."""
        contents, deadline = [packet.content for packet in wanted], time.monotonic() + seconds
        found: list[tuple[Port, Ip]] = []
        while True:
            is_done = any(packet.content == contents[-1] for _, packet in found)
            wait = 0 if is_done else max(0, deadline - time.monotonic())
            if not (ready := select.select(list(self._sockets), [], [], wait)[0]):
                return found
            for tap in ready:
                if (packet := _read(tap)) and packet.content in contents:
                    found.append((self._sockets[tap], packet))


def mac(port: Port) -> str:
    return f"02:00:00:00:01:{port.id:02x}"


def _read(tap: socket.socket) -> Ip | None:
    try:
        frame, (_, _, kind, *_) = tap.recvfrom(1 << 16)
    except OSError:
        # It reports once that its link has been down.
        return None
    is_ours = kind == socket.PACKET_HOST and frame[12:14] in ETHER_TYPES.values()
    return parse(frame[14:]) if is_ours else None


Check = Callable[[Rig], None]
