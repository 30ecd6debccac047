"""The same random packets go through sidway and through Linux, and the answers are compared."""

import os
import time
from collections import Counter, defaultdict
from dataclasses import replace

from harness import Lab, Sidway, becomes, check, scenario
from harness.bench import Bench, Frame, Route
from harness.octets import IcmpError, patched

from . import differences
from .cases import (
    ENDPOINTS,
    FULL,
    POLICY,
    RED,
    REDUCED,
    SOURCE_MARK,
    Case,
    Generator,
    Kind,
    steered,
)
from .differences import Answer

SEED = int(os.environ.get("INTEROP_SEED") or 8986)
PACKETS_EACH = 300
# Less than the burst of ICMP errors that sidway allows, which it earns back in this time.
BATCH, BATCH_SECONDS = 50, 0.05
SOURCE = "fc00:0:1::1"
ROUTES = [
    Route("fc00:0:9::/48", "west"),
    *(Route(prefix, "east") for prefix in ("fc00:0:2::/48", "fc00:0:3::/48", "fcbb:bb00::/32")),
    Route("fc00:0:2::/48", "red"),
    *(Route(p, link) for p in ("10.200.0.0/16", "fd00:200::/32") for link in ("west", "red")),
]
STEERED = [(p, POLICY[:count]) for count in range(1, len(POLICY) + 1) for p in steered(count)]


def configure_sidway(bench: Bench) -> Sidway:
    sidway = bench.with_sidway()
    sidway.add("locator", name="main", prefix="fc00:0:1::/48")
    sidway.add("locator", name="micro", prefix="fcbb:bb00:1::/48", format="usid")
    for behavior in ENDPOINTS:
        sidway.add("sid", address=behavior.prefix.split("/")[0], **behavior.keys)
    for prefix, segments in STEERED:
        sidway.add("route", prefix=prefix, vrf="red", segments=segments)
    return sidway


def configure_linux(bench: Bench) -> None:
    bench.with_linux()
    bench.router.ip(
        f"sr tunsrc set {SOURCE}",
        *(f"route add {b.prefix} encap seg6local action {b.action} dev west" for b in ENDPOINTS),
    )


def set_encapsulation(sidway: Sidway, linux: Bench, reduced: bool) -> None:
    sidway.set("dataplane", encapsulation="reduced" if reduced else "full")
    sidway.reload()
    becomes(lambda: sidway.router()["fib_backlog"], 0)
    mode = "encap.red" if reduced else "encap"
    linux.router.ip(
        *(
            f"route replace {prefix} table {RED} encap seg6 mode {mode} segs {','.join(segments)}"
            " dev east"
            for prefix, segments in STEERED
        )
    )


def comparable(case: Case, frame: Frame) -> Frame | IcmpError:
    if error := IcmpError.read(frame.packet, frame.link):
        return error
    if case.behavior.kind in (Kind.HEADEND, Kind.BINDING):
        # An outer header's flow label (RFC 6437 §3) and hop limit (RFC 2473 §6.3) are open.
        unlabelled = patched(frame.packet, 1, bytes([frame.packet[1] & 0xF0, 0, 0]))
        return replace(frame, packet=patched(unlabelled, 7, b"\0"))
    return frame


def answers(bench: Bench, cases: list[Case]) -> dict[int, Answer]:
    """By the case's number, which all that is sent for it has in an address."""
    found: dict[int, Answer] = {case.number: [] for case in cases}
    for start in range(0, len(cases), BATCH):
        batch = {SOURCE_MARK + c.number.to_bytes(2): c for c in cases[start : start + BATCH]}
        for frame in bench.exchange(*(case.frame for case in batch.values())):
            places = [(frame.packet.find(mark), mark) for mark in batch if mark in frame.packet]
            check(places, f"seed {SEED}: {bench.router.name} sends, for no packet, {frame}")
            case = batch[min(places)[1]]
            found[case.number].append(comparable(case, frame))
        time.sleep(BATCH_SECONDS)
    return found


def answers_without_pad1(linux: Bench, cases: list[Case]) -> dict[int, Answer]:
    """Linux's answers to stand-ins for the packets whose TLVs it cannot read."""
    swaps = {case.number: swap for case in cases if (swap := differences.pad1_understood(case))}
    stand_ins = [
        replace(case, frame=Frame(case.frame.link, case.frame.packet.replace(*swaps[case.number])))
        for case in cases
        if case.number in swaps
    ]
    return {
        number: [
            replace(sent, packet=sent.packet.replace(swaps[number][1], swaps[number][0]))
            if isinstance(sent, Frame)
            else sent
            for sent in answer
        ]
        for number, answer in answers(linux, stand_ins).items()
    }


def outcome(answer: Answer) -> str:
    if not answer:
        return "dropped"
    return "forwarded" if isinstance(answer[0], Frame) else "error"


class Tally:
    def __init__(self) -> None:
        self.outcomes: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.differences: Counter[str] = Counter()
        self.failures: list[str] = []

    def compare(self, case: Case, ours: Answer, linux: Answer, without_pad1: Answer | None) -> None:
        expected, applied = differences.expected(case, linux)
        if without_pad1 is not None:
            amended, others = differences.expected(case, without_pad1)
            if amended != expected:
                expected, applied = amended, [*others, differences.pad1_understood.__name__]
        if ours != expected:
            self.failures.append(
                f"{case.behavior.name}, packet {case.number}, differences {applied}\n"
                f"  sent     {case.frame}\n  Linux    {linux}\n"
                f"  expected {expected}\n  sidway   {ours}"
            )
        self.differences.update(applied)
        self.outcomes[case.behavior.name].update([outcome(ours), "differ" if applied else "equal"])

    def __str__(self) -> str:
        columns = ("forwarded", "error", "dropped", "equal", "differ")
        rows: list[tuple[str, ...]] = [(f"seed {SEED}", *columns)]
        rows += [(name, *(str(found[c]) for c in columns)) for name, found in self.outcomes.items()]
        rows += [(name, str(count)) for name, count in self.differences.items()]
        return "\n".join(
            f"      {name:22}{''.join(f'{c:>10}' for c in row)}" for name, *row in rows
        )

    def check(self) -> None:
        shown = "\n".join(sorted(self.failures, key=len)[:10])
        check(not self.failures, f"seed {SEED}: {len(self.failures)} answers differ\n{shown}")
        for name, found in self.outcomes.items():
            enough = found["forwarded"] >= PACKETS_EACH / 4 and found["error"] and found["dropped"]
            check(enough, f"seed {SEED}: too little was compared for {name}: {found}")
        listed = [*differences.REFUSALS, *differences.AMENDMENTS, differences.pad1_understood]
        unused = {difference.__name__ for difference in listed} - set(self.differences)
        check(not unused, f"seed {SEED}: Linux does not differ in {unused}")


@scenario(needs_seg6=True)
def same_as_linux(lab: Lab) -> None:
    """Random packets, valid and not, get the same answers from sidway and from Linux."""
    ours, linux = Bench(lab, "sidway", ROUTES), Bench(lab, "linux", ROUTES)
    sidway = configure_sidway(ours)
    configure_linux(linux)
    lab.start()
    ours.await_ready()
    linux.await_ready()
    generator, tally = Generator(SEED), Tally()
    for behavior in (*ENDPOINTS, FULL, REDUCED):
        if behavior.kind is Kind.HEADEND:
            set_encapsulation(sidway, linux, behavior is REDUCED)
        cases = [generator.case(behavior) for _ in range(PACKETS_EACH)]
        found = answers(ours, cases), answers(linux, cases)
        without_pad1 = answers_without_pad1(linux, cases)
        for case in cases:
            number = case.number
            tally.compare(case, found[0][number], found[1][number], without_pad1.get(number))
    ours.router.file("differences.txt").write_text("\n".join(tally.failures))
    print(tally, flush=True)
    tally.check()
