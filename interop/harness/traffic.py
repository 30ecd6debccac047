"""Traffic between hosts. The harness holds both ends, so it knows who got which octets."""

import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from .checks import becomes, check, until
from .node import Node

UDP_SEGMENT = 103
# A burst fits every buffer on the way, so none of it may be lost.
BURST = 24


@dataclass(frozen=True)
class Host:
    node: Node
    ipv4: str
    ipv6: str

    @property
    def addresses(self) -> tuple[str, str]:
        return self.ipv4, self.ipv6


def pings(source: Node, address: str, options: str = "") -> bool:
    return source.attempt(f"ping -n -c1 -W1 {options} {address}").returncode == 0


def listen(node: Node, address: str, port: int = 0) -> socket.socket:
    receiver = node.socket(address, socket.SOCK_DGRAM)
    receiver.bind((address, port))
    return receiver


def has_data(receiver: socket.socket, seconds: float = 0) -> bool:
    return bool(select.select([receiver], [], [], seconds)[0])


def arrives(source: Node, target: Node, address: str) -> bool:
    """Whether a datagram gets there, be there a way back or not."""
    with listen(target, address) as receiver, source.socket(address, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"probe", receiver.getsockname())
        return has_data(receiver, 1)


def await_reachable(a: Host, b: Host) -> None:
    for source, target in ((a, b), (b, a)):
        for address in target.addresses:
            until(lambda: arrives(source.node, target.node, address))
            until(lambda: pings(source.node, address))


def await_unreachable(source: Host, target: Host) -> None:
    """Waits for three probes in a row to be lost, in each family."""
    for address in target.addresses:
        becomes(lambda: any(arrives(source.node, target.node, address) for _ in range(3)), False)


def tcp(source: Node, target: Node, address: str, size: int = 4 << 20) -> None:
    data = os.urandom(size)
    with (
        ThreadPoolExecutor() as pool,
        target.socket(address, socket.SOCK_STREAM) as listener,
        source.socket(address, socket.SOCK_STREAM) as sender,
    ):
        listener.bind((address, 0))
        listener.listen()
        sender.connect(listener.getsockname())
        with listener.accept()[0] as receiver, receiver.makefile("rb") as stream:
            receiver.settimeout(listener.gettimeout())
            sending = pool.submit(sender.sendall, data)
            check(stream.read(size) == data, f"TCP to {address} has changed the data")
            sending.result()


def udp(source: Node, target: Node, address: str, size: int = 1200, bursts: int = 20) -> None:
    """Each datagram must arrive once and intact. Every other burst leaves as one GSO frame."""
    with listen(target, address) as receiver, source.socket(address, socket.SOCK_DGRAM) as sender:
        sender.connect(receiver.getsockname())
        for burst in range(bursts):
            sent = [os.urandom(size) for _ in range(min(BURST, 60_000 // size) - 1)]
            sent.append(os.urandom(size // 3 | 1))
            offloaded = burst % 2 == 1
            sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, size if offloaded else 0)
            for message in [b"".join(sent)] if offloaded else sent:
                sender.send(message)
            received = [receiver.recv(1 << 16) for _ in sent]
            check(sorted(received) == sorted(sent), f"UDP to {address}: burst {burst} has changed")
        check(not has_data(receiver), f"UDP to {address}: more has arrived than was sent")


def exchange(a: Host, b: Host, *, datagram: int = 1200) -> None:
    """Ping, bulk TCP and bulk UDP, both ways and in both families."""
    await_reachable(a, b)
    for source, target in ((a, b), (b, a)):
        for address in target.addresses:
            tcp(source.node, target.node, address)
            udp(source.node, target.node, address, datagram)
