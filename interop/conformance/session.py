"""A router's session with the dataplane, and short ways to write the model."""

from collections.abc import Callable, Sequence
from queue import SimpleQueue
from threading import Thread

import grpc
from sidway.v1.dataplane_entry_pb2 import (
    DATAPLANE_ENCAPSULATION_FULL,
    DATAPLANE_ENCAPSULATION_REDUCED,
    DataplaneChange,
    DataplaneKey,
)
from sidway.v1.dataplane_entry_pb2 import DataplaneEntry as Entry
from sidway.v1.dataplane_entry_pb2 import DataplaneHop as Hop
from sidway.v1.dataplane_event_pb2 import BridgingEvent
from sidway.v1.dataplane_pb2 import ProgramRequest as Request
from sidway.v1.dataplane_pb2 import ProgramResponse as Response
from sidway.v1.dataplane_pb2_grpc import DataplaneServiceStub

from harness.checks import PATIENCE, check, equal

ROUTER = "conformance"
EVENTS = ("packet", "link", "underlay_route", "lost", "bridging")


class Session:
    def __init__(self, stub: DataplaneServiceStub) -> None:
        self._requests: SimpleQueue[Request | None] = SimpleQueue()
        self._responses: SimpleQueue[Response | grpc.RpcError] = SimpleQueue()
        self._reader = Thread(target=self._read, args=(stub,), daemon=True)
        self._reader.start()
        # As the events so far have left them.
        self.links: dict[int, Response.Link.State] = {}
        self.underlay: dict[str, list[Hop.Forward]] = {}
        self.packets: list[tuple[int, bytes]] = []
        self.learned: list[BridgingEvent] = []
        self.welcome = self.ask(Request(hello=Request.Hello(router=ROUTER)), "welcome").welcome

    def close(self) -> None:
        self._requests.put(None)
        self._reader.join(PATIENCE)

    def send(self, request: Request) -> None:
        self._requests.put(request)

    def ask(self, request: Request, kind: str) -> Response:
        self.send(request)
        while (response := self._next()).WhichOneof("kind") in EVENTS:
            pass
        equal(response.WhichOneof("kind"), kind)
        return response

    def await_events(self, is_done: Callable[[], object]) -> None:
        while not is_done():
            check((response := self._next()).WhichOneof("kind") in EVENTS, response)

    def apply(self, *changes: DataplaneChange) -> list[str | None]:
        """For each change, `None` or the cause of its refusal."""
        results = self.ask(Request(batch=Request.Batch(changes=changes)), "batch").batch.results
        equal(len(results), len(changes))
        return [None if result.HasField("applied") else result.refused for result in results]

    def set(self, *entries: Entry) -> None:
        equal(self.apply(*(DataplaneChange(set=e) for e in entries)), [None] * len(entries))

    def remove(self, *entries: Entry) -> None:
        changes = (DataplaneChange(remove=key(entry)) for entry in entries)
        equal(self.apply(*changes), [None] * len(entries))

    def prune(self) -> None:
        self.ask(Request(prune=Request.Prune()), "pruned")

    def clear(self) -> None:
        self.ask(Request(clear=Request.Clear()), "cleared")

    def counters(self) -> Response.Counters:
        return self.ask(Request(read_counters=Request.ReadCounters()), "counters").counters

    def _read(self, stub: DataplaneServiceStub) -> None:
        requests = (request for request in iter(self._requests.get, None) if request is not None)
        try:
            for response in stub.Program(requests):
                self._responses.put(response)
        except grpc.RpcError as error:
            self._responses.put(error)

    def _next(self) -> Response:
        response = self._responses.get(timeout=PATIENCE)
        if isinstance(response, grpc.RpcError):
            raise response
        match response.WhichOneof("kind"):
            case "link" if response.link.HasField("state"):
                self.links[response.link.interface] = response.link.state
            case "link":
                self.links.pop(response.link.interface, None)
            case "underlay_route":
                self.underlay[response.underlay_route.prefix] = list(response.underlay_route.hops)
            case "bridging":
                self.learned.append(response.bridging)
            case "packet":
                self.packets.append((response.packet.table, response.packet.octets))
        return response


def key(entry: Entry) -> DataplaneKey:
    kind = str(entry.WhichOneof("kind"))
    match kind:
        case "settings":
            return DataplaneKey(settings=DataplaneKey.Settings())
        case "route":
            table, prefix = entry.route.table, entry.route.prefix
            return DataplaneKey(route=DataplaneKey.Route(table=table, prefix=prefix))
        case "sid":
            return DataplaneKey(sid=entry.sid.prefix)
    return DataplaneKey(**{kind: getattr(entry, kind).id})


def settings(source: str, *, reduced: bool = True) -> Entry:
    mode = DATAPLANE_ENCAPSULATION_REDUCED if reduced else DATAPLANE_ENCAPSULATION_FULL
    return Entry(settings=Entry.Settings(source=source, encapsulation=mode))


def policy(number: int, *lists: tuple[int, Sequence[str]], omit_last: bool = False) -> Entry:
    """Each list is a weight and its segments."""
    weighted = [Entry.Policy.SegmentList(weight=weight, segments=path) for weight, path in lists]
    return Entry(policy=Entry.Policy(id=number, lists=weighted, omit_last_segment=omit_last))


def steering(number: int, to_policy: int | None) -> Entry:
    return Entry(steering=Entry.Steering(id=number, policy=to_policy))


def group(number: int, *hops: Hop) -> Entry:
    return Entry(group=Entry.Group(id=number, hops=hops))


def route(table: int, prefix: str, to_group: int, underlay: int | None = None) -> Entry:
    made = Entry.Route(table=table, prefix=prefix, group=to_group, underlay=underlay)
    made.for_host = underlay is not None
    return Entry(route=made)


def encapsulate(*segments: str) -> Hop:
    return Hop(encapsulate=Hop.Encapsulate(segments=segments))


def steer(number: int, service: str | None) -> Hop:
    sid = Hop.Steer.Service(sid=service, locator_bits=48) if service else None
    return Hop(steer=Hop.Steer(steering=number, service=sid))


LOCAL, DISCARD = Hop(local=Hop.Local()), Hop(discard=Hop.Discard())
