"""Packets that scapy builds, so that neither input nor expected output has our idea of a header."""

import importlib
import sys
from collections.abc import Sequence
from functools import cache
from typing import Any

from .octets import IPV4, IPV6, is_ipv4

PACKAGES = "/opt/scapy"
SENDER = "fc00:0:9::1"


@cache
def scapy(module: str = "layers.inet6") -> Any:
    """It is only in the peer root, and scenarios are listed outside."""
    if PACKAGES not in sys.path:
        sys.path.append(PACKAGES)
    return importlib.import_module(f"scapy.{module}")


def datagram(source: str, destination: str, hop_limit: int = 64, size: int = 32) -> bytes:
    inet = scapy("layers.inet")
    if ":" in destination:
        header = scapy().IPv6(src=source, dst=destination, hlim=hop_limit)
    else:
        header = inet.IP(src=source, dst=destination, ttl=hop_limit, flags="DF")
    return bytes(header / inet.UDP(sport=4000, dport=5000) / (b"x" * size))


def srh(entries: Sequence[str], left: int, *, flags: int = 0, **fields: object) -> Any:
    """The entries are in the order of visiting."""
    return scapy().IPv6ExtHdrSegmentRouting(
        addresses=list(reversed(entries)), segleft=left, unused2=flags, **fields
    )


def outer(
    destination: str, *layers: Any, hop_limit: int = 64, source: str = SENDER, flow_label: int = 0
) -> bytes:
    """An IPv6 header, then scapy's layers, and perhaps the octets of an IP packet."""
    packet = scapy().IPv6(src=source, dst=destination, hlim=hop_limit, fl=flow_label)
    for layer in layers:
        if isinstance(layer, bytes):
            packet.lastlayer().nh = IPV4 if is_ipv4(layer) else IPV6
        elif isinstance(layer, scapy().IPv6ExtHdrSegmentRouting):
            packet.lastlayer().nh = 43
        packet /= layer
    return bytes(packet)


def label_stack(labels: Sequence[int], ttl: int, traffic_class: int = 0) -> bytes:
    entry = scapy("contrib.mpls").MPLS
    return b"".join(
        bytes(entry(label=label, cos=traffic_class, s=int(place == len(labels)), ttl=ttl))
        for place, label in enumerate(labels, 1)
    )
