"""Raw frames. Tags and link aggregation are done here, and so need no VLAN or bonding devices."""

import fcntl
import os
import select
import socket
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from threading import Event, Thread
from typing import Self

from .checks import becomes
from .node import Node

BROADCAST = "ff:ff:ff:ff:ff:ff"
EXPERIMENTAL = b"\x88\xb5"
ETH_P_ALL, SOL_PACKET, PACKET_AUXDATA, PACKET_IGNORE_OUTGOING = 3, 263, 8, 23
TP_STATUS_VLAN_VALID = 1 << 4
TUNSETIFF, IFF_TAP_NO_PI = 0x400454CA, 0x1002
_numbers = count(1)


def frame(source: str, destination: str) -> bytes:
    """No two are the same."""
    macs = bytes.fromhex((destination + source).replace(":", ""))
    return macs + EXPERIMENTAL + next(_numbers).to_bytes(46)


def tagged(control: int, plain: bytes) -> bytes:
    return plain[:12] + struct.pack("!HH", 0x8100, control) + plain[12:]


class Tap:
    """Sends frames on a link, and keeps those that arrive there, with their tags."""

    def __init__(self, node: Node, interface: str) -> None:
        with node.inside():
            self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        for option in (PACKET_AUXDATA, PACKET_IGNORE_OUTGOING):
            self.socket.setsockopt(SOL_PACKET, option, 1)
        self.socket.setblocking(False)
        self.socket.bind((interface, ETH_P_ALL))
        self._kept: list[bytes] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def send(self, *frames: bytes) -> None:
        for octets in frames:
            self.socket.send(octets)

    def read(self) -> Iterator[bytes]:
        # The socket reports an error once the link is down, or has nothing more.
        with suppress(OSError):
            while True:
                octets, ((_, _, beside),), _, _ = self.socket.recvmsg(1 << 16, 64)
                status, control = struct.unpack_from("=I12xH", beside)
                yield tagged(control, octets) if status & TP_STATUS_VLAN_VALID else octets

    def copies(self, *frames: bytes) -> list[int]:
        """How often each has arrived so far."""
        self._kept.extend(self.read())
        return [self._kept.count(octets) for octets in frames]

    def await_once(self, *frames: bytes) -> None:
        becomes(lambda: self.copies(*frames), [1] * len(frames))


@contextmanager
def lag(node: Node, links: list[str]) -> Iterator[list[Tap]]:
    """Gives a host the interface `lag`. Each flow takes one of the links that are in the list."""
    node.sysctl(1, *(f"net.ipv6.conf.{link}.disable_ipv6" for link in links))
    node.ip(*(f"link set dev {link} arp off" for link in links))
    with node.inside():
        device = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", b"lag", IFF_TAP_NO_PI))
    taps, done = [Tap(node, link) for link in links], Event()
    members = list(taps)

    def relay() -> None:
        while not done.is_set():
            ready = select.select([device, *(tap.socket.fileno() for tap in taps)], [], [], 0.1)[0]
            # A link may be down, and so may the device.
            with suppress(OSError):
                for octets in (octets for tap in taps for octets in tap.read()):
                    os.write(device, octets)
                if device in ready:
                    octets, usable = os.read(device, 1 << 16), list(members)
                    flow = octets[26:38] if octets[12:14] == b"\x08\x00" else octets[22:58]
                    usable[zlib.crc32(flow) % len(usable)].send(octets)

    thread = Thread(target=relay)
    thread.start()
    try:
        yield members
    finally:
        done.set()
        thread.join()
        os.close(device)
        for tap in taps:
            tap.socket.close()
