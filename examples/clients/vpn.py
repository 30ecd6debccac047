"""Makes a router whose file has only `[bgp]` one PE of a VPN, and prints what its watches report.

    pip install -r examples/clients/requirements.txt
    mkdir -p target/stubs
    python3 -m grpc_tools.protoc -I proto --python_out=target/stubs \\
        --grpc_python_out=target/stubs proto/sidway/v1/*.proto
    PYTHONPATH=target/stubs python3 examples/clients/vpn.py unix:/var/lib/sidway/api.sock 1 2

That is PE 1; run it on the other with `2 1`. Both are in AS 65000. PE N reaches the other through
2001:db8:N::2 on its interface `core`. Its site is on `red`, with 10.1.N.0/24 behind 10.0.N.2.
"""

import sys
from collections.abc import Iterator
from queue import Queue
from threading import Thread

import grpc
from sidway.v1 import config_pb2, config_pb2_grpc, injection_pb2, injection_pb2_grpc, watch_pb2
from sidway.v1 import objects_pb2 as objects
from sidway.v1.forwarding_pb2 import InstallState
from sidway.v1.neighbor_pb2 import SessionState
from sidway.v1.watch_pb2_grpc import WatchServiceStub


def neighbors(watch: WatchServiceStub) -> Iterator[str]:
    for message in watch.WatchNeighbors(watch_pb2.WatchNeighborsRequest()):
        for change in message.changes:
            state = "removed" if change.removed else SessionState.Name(change.neighbor.state)
            yield f"neighbor {change.neighbor.address} {state}"


def routes(watch: WatchServiceStub) -> Iterator[str]:
    # A watch may start before its VRF exists.
    for message in watch.WatchRoutes(watch_pb2.WatchRoutesRequest(vrf="red")):
        for change in message.changes:
            sources = ", ".join(path.neighbor or "here" for path in change.paths)
            yield f"route {change.prefix} from {sources or 'nowhere'}"


def fib(watch: WatchServiceStub) -> Iterator[str]:
    for message in watch.WatchFib(watch_pb2.WatchFibRequest()):
        for change in message.changes:
            state = "removed" if change.removed else InstallState.Name(change.entry.state)
            yield f"fib {change.entry.vrf or 'global'} {change.entry.prefix} {state}"


class Events:
    """The three watches, each with a thread: the router ends one that is not read."""

    def __init__(self, channel: grpc.Channel) -> None:
        self._queue: Queue[str | grpc.RpcError] = Queue()
        self._seen: set[str] = set()
        for watch in (neighbors, routes, fib):
            Thread(target=self._read, args=[watch(WatchServiceStub(channel))], daemon=True).start()

    def _read(self, events: Iterator[str]) -> None:
        try:
            for event in events:
                self._queue.put(event)
        except grpc.RpcError as error:
            self._queue.put(error)

    def wait_for(self, *events: str) -> None:
        while not self._seen.issuperset(events):
            event = self._queue.get()
            if isinstance(event, grpc.RpcError):
                raise event
            print(f"  {event}", flush=True)
            self._seen.add(event)


def installed(vrf: str, *prefixes: str) -> list[str]:
    return [f"fib {vrf} {prefix} INSTALL_STATE_INSTALLED" for prefix in prefixes]


def join_vpn(channel: grpc.Channel, near: int, far: int) -> None:
    events = Events(channel)

    def put(*batch: objects.Object) -> None:
        request = config_pb2.ApplyRequest(changes=[config_pb2.Change(put=one) for one in batch])
        for difference in config_pb2_grpc.ConfigServiceStub(channel).Apply(request).differences:
            print(config_pb2.DifferenceKind.Name(difference.kind), difference.object, flush=True)

    locator = objects.LocatorConfig(name="main", prefix=f"fc00:0:{near}::/48")
    core = objects.InterfaceConfig(name="core", addresses=[f"2001:db8:{near}::1/64"])
    route = objects.StaticRouteConfig(prefix="fc00::/32", via=f"2001:db8:{near}::2")
    put(
        objects.Object(locator=locator), objects.Object(interface=core), objects.Object(route=route)
    )
    events.wait_for(*installed("global", locator.prefix, route.prefix))

    vrf = objects.VrfConfig(name="red", rd=f"10.255.0.{near}:1", route_targets=["65000:1"])
    gateways = [f"10.0.{near}.1/24", f"fd00:{near}::1/64"]
    site = objects.InterfaceConfig(name="red", vrf="red", addresses=gateways)
    put(objects.Object(vrf=vrf), objects.Object(interface=site))
    events.wait_for(*installed("red", f"10.0.{near}.0/24", f"fd00:{near}::/64"))

    # Unlike the objects, an injected route is not saved.
    key = injection_pb2.RouteKey(vrf="red", prefix=f"10.1.{near}.0/24")
    injected = injection_pb2.InjectedRoute(key=key, next_hop=f"10.0.{near}.2")
    injection = injection_pb2_grpc.InjectionServiceStub(channel)
    injection.Inject(injection_pb2.InjectRequest(announce=[injected]))
    events.wait_for(f"route {key.prefix} from here", *installed("red", key.prefix))

    peer = f"fc00:0:{far}::1"
    neighbor = objects.NeighborConfig(
        address=peer, asn=65000, local_address=f"fc00:0:{near}::1", connect_retry=1
    )
    put(objects.Object(neighbor=neighbor))
    events.wait_for(f"neighbor {peer} SESSION_STATE_ESTABLISHED")

    far_site = f"10.0.{far}.0/24", f"fd00:{far}::/64", f"10.1.{far}.0/24"
    events.wait_for(*(f"route {p} from {peer}" for p in far_site), *installed("red", *far_site))
    print(f"The site of PE {far} is installed.")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit("usage: vpn.py unix:PATH THIS_PE FAR_PE")
    # grpcio would send the socket's path as the authority, which the router's HTTP/2 refuses.
    with grpc.insecure_channel(sys.argv[1], [("grpc.default_authority", "localhost")]) as channel:
        try:
            join_vpn(channel, int(sys.argv[2]), int(sys.argv[3]))
        except grpc.RpcError as error:
            sys.exit(f"{error.code().name}: {error.details()}")
