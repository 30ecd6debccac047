"""Where we do not do as Linux does, with the section that tells us not to.

Each difference gets a packet and Linux's answer to it. If it applies, it returns what we must send.
"""

from collections.abc import Callable
from dataclasses import replace

from harness import octets
from harness.bench import Frame
from harness.octets import IPV4, IPV6, Chain, IcmpError, is_ipv4, is_whole, patched

from .cases import Case, Kind

Answer = list[Frame | IcmpError]
PARAMETER_PROBLEM, SR_UPPER_LAYER = 4, 4
SEGMENTS_LEFT, LAST_ENTRY = 3, 4
NOT_ECT, ECT_1, ECT_0, CONGESTION = range(4)


def _chain(case: Case) -> Chain | None:
    """Of a packet that gets as far as a SID."""
    packet = case.frame.packet
    return Chain.of(packet) if case.behavior.prefix and is_whole(packet, IPV6) else None


def _shifts(case: Case) -> bool:
    length = int(case.behavior.prefix.split("/")[1])
    return case.behavior.shifts and any(case.frame.packet[24 + length // 8 : 40])


def _unfinished_srh(case: Case, chain: Chain) -> int | None:
    return chain.srh if chain.srh and case.frame.packet[chain.srh + SEGMENTS_LEFT] else None


def _time_exceeded(case: Case) -> Answer:
    packet = case.frame.packet
    return [IcmpError.about(packet, case.frame.link, 11 if is_ipv4(packet) else 3)]


def hop_limit_first(case: Case, linux: Answer) -> Answer | None:
    """RFC 8986 §4.1 S05, RFC 9800 §4.1.1 N02: the hop limit is checked before all else.

    So Time Exceeded quotes the packet as it came. Linux quotes it with the next segment, if at all.
    """
    chain = _chain(case)
    if not chain or case.behavior.kind is Kind.DECAPSULATING or case.frame.packet[7] > 1:
        return None
    if any(isinstance(sent, Frame) for sent in linux):
        return None
    return _time_exceeded(case) if _shifts(case) or _unfinished_srh(case, chain) else None


def parameter_problems(case: Case, linux: Answer) -> Answer | None:
    """RFC 8986 §4.1 S10, §4.1.1 S04, §4.4 to §4.8 S03: a refused packet gets an error.

    Linux sends none. Where it must be the last segment, it also overlooks an SRH that is invalid.
    """
    packet, chain = case.frame.packet, _chain(case)
    if not chain or _shifts(case):
        return None
    if srh := _unfinished_srh(case, chain):
        left, last = packet[srh + SEGMENTS_LEFT], packet[srh + LAST_ENTRY]
        is_valid = last < packet[srh + 1] // 2 and left <= last + 1
        is_last = case.behavior.kind is Kind.DECAPSULATING
        if (is_valid or linux) and not is_last:
            return None
        return [IcmpError.about(packet, "west", PARAMETER_PROBLEM, 0, srh + SEGMENTS_LEFT)]
    if linux or chain.is_cut or chain.protocol in case.behavior.payloads:
        return None
    return [IcmpError.about(packet, "west", PARAMETER_PROBLEM, SR_UPPER_LAYER, chain.end)]


def inner_header_checked(case: Case, linux: Answer) -> Answer | None:
    """RFC 1812 §5.2.2, RFC 2473 §3.3: the exposed packet is checked as any that is received.

    Linux forwards one that is cut short or has a wrong checksum.
    """
    chain = _chain(case)
    if not chain or chain.protocol not in case.behavior.payloads:
        return None
    return None if is_whole(case.frame.packet[chain.end :], chain.protocol) else []


def congestion_carried_in(case: Case, linux: Answer) -> Answer | None:
    """RFC 6040 §4.2: the outer ECN field is merged into the inner one. Linux ignores it."""
    packet, chain = case.frame.packet, _chain(case)
    if not chain or chain.protocol not in case.behavior.payloads:
        return None
    outer, inner = octets.traffic_class(packet) & 3, octets.traffic_class(packet[chain.end :])
    if (inner & 3, outer) == (NOT_ECT, CONGESTION):
        return []
    if (inner & 3, outer) not in ((ECT_0, CONGESTION), (ECT_1, CONGESTION), (ECT_0, ECT_1)):
        return None

    def marked(exposed: bytes) -> bytes:
        return octets.with_traffic_class(exposed, inner & ~3 | outer)

    return [
        replace(sent, packet=marked(sent.packet))
        if isinstance(sent, Frame)
        else replace(sent, quote=marked(sent.quote))
        for sent in linux
    ]


def tunnel_is_a_hop(case: Case, linux: Answer) -> Answer | None:
    """RFC 8986 §5.1 S05, §4.13 S12: the inner hop limit is decremented. Linux leaves it."""
    packet = case.frame.packet
    if case.behavior.kind is Kind.HEADEND:
        if is_whole(packet, IPV4 if is_ipv4(packet) else IPV6) and octets.hop_limit(packet) <= 1:
            return _time_exceeded(case)
    elif case.behavior.kind is not Kind.BINDING:
        return None
    match linux:
        case [Frame(link, sent)]:
            outer, inner = sent[: -len(packet)], sent[-len(packet) :]
            return [Frame(link, outer + octets.with_hop_limit(inner, octets.hop_limit(inner) - 1))]
    return None


def class_copied_out(case: Case, linux: Answer) -> Answer | None:
    """RFC 6040 §4.1, RFC 2473 §6.4: the outer header has the inner class. Linux gives IPv4 none."""
    packet = case.frame.packet
    match linux:
        case [Frame(link, sent)] if case.behavior.kind is Kind.HEADEND and is_ipv4(packet):
            return [Frame(link, octets.with_traffic_class(sent, octets.traffic_class(packet)))]
    return None


Difference = Callable[[Case, Answer], Answer | None]
# The first of these that applies decides.
REFUSALS: list[Difference] = [hop_limit_first, parameter_problems, inner_header_checked]
# Otherwise, each of these amends Linux's answer.
AMENDMENTS: list[Difference] = [congestion_carried_in, tunnel_is_a_hop, class_copied_out]


def pad1_understood(case: Case) -> tuple[bytes, bytes] | None:
    """RFC 8754 §2.1.1.1: Pad1 is one octet. Linux reads a length after it, and then may drop.

    If it would, this gives the packet's SRH and one with a plain TLV instead. We must treat the
    first as Linux treats the second.
    """
    packet, chain = case.frame.packet, _chain(case)
    if not chain or not chain.srh:
        return None
    start = offset = chain.srh + 8 + 16 * (packet[chain.srh + LAST_ENTRY] + 1)
    end = chain.srh + 8 + 8 * packet[chain.srh + 1]
    while offset + 2 <= end:
        offset += 2 + packet[offset + 1]
    if start >= end or offset == end:
        return None
    # From the last segment on, since Segments Left changes.
    original = packet[start - 16 : end]
    return original, patched(original, 16, bytes([124, end - start - 2]))


def expected(case: Case, linux: Answer) -> tuple[Answer, list[str]]:
    """What we must send, and the differences that make it so."""
    for refusal in REFUSALS:
        if (answer := refusal(case, linux)) is not None:
            return answer, [refusal.__name__] * (answer != linux)
    applied = []
    for amendment in AMENDMENTS:
        if (answer := amendment(case, linux)) is not None and answer != linux:
            linux = answer
            applied.append(amendment.__name__)
    return linux, applied
