"""Checks that hold now, or come to hold."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# In seconds. It only bounds a failure, so it is long enough for a loaded, emulated machine.
PATIENCE = 60


class CheckError(Exception):
    pass


def check(holds: object, detail: object) -> None:
    if not holds:
        raise CheckError(detail)


def equal(found: object, expected: object) -> None:
    check(found == expected, f"expected {expected!r}, found {found!r}")


def until(probe: Callable[[], T | None]) -> T:
    """Waits for `probe` to return something true, and returns that."""
    found = _poll(probe, bool)
    if not found:
        raise CheckError(f"still {found!r} after {PATIENCE} s")
    return found


def becomes(probe: Callable[[], object], expected: object) -> None:
    equal(_poll(probe, lambda found: found == expected), expected)


def _poll(probe: Callable[[], T], is_done: Callable[[T], bool]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not is_done(found := probe()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return found
