"""`sidway dataplane`."""

import signal
from pathlib import Path

from .checks import equal
from .daemon import Daemon
from .node import Node


class Dataplane(Daemon):
    def __init__(self, node: Node, backend: str, options: str = "") -> None:
        super().__init__(node)
        self.socket = node.file(f"{backend}.sock")
        self.server = f"unix:{self.socket}"
        # Under another name, so that its log is not that of a router on the same node.
        self._program = f"{backend}-dataplane"
        self._arguments = f"dataplane --backend {backend} --socket {self.socket} {options}"

    def start(self) -> None:
        if not (link := Path("/run", self._program)).exists():
            link.symlink_to("sidway")
        self.node.file(f"{self._program}.log").touch()
        before = self.describe().count(" running")
        command = f"{self._program} {self._arguments}"
        self.spawn(command, lambda: self.describe().count(" running") > before)

    def send(self, number: signal.Signals) -> None:
        self.processes[self._program].send_signal(number)

    def stop(self) -> None:
        if self.processes:
            equal(self.end(self._program, signal.SIGTERM), 0)

    def describe(self) -> str:
        return self.log(self._program)
