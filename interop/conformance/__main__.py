"""Runs the checks against a dataplane. It needs root, and the dataplane's network namespace."""

import argparse
import sys
import time
import traceback

from . import bridging, forwarding, protocol, segments
from .rig import Check, NotApplicableError, Rig

CHECKS = {
    check.__name__.replace("_", "-"): check
    for check in (*protocol.CHECKS, *forwarding.CHECKS, *segments.CHECKS, *bridging.CHECKS)
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python3 -m conformance", description=__doc__)
    parser.add_argument("server", help="unix:PATH or HOST:PORT")
    parser.add_argument("--skip", action="append", default=[], choices=CHECKS, metavar="CHECK")
    parser.add_argument(
        "--forwards-nothing", action="store_true", help="it only answers, as `none` does"
    )
    arguments = parser.parse_args()
    with Rig(arguments.server, forwards=not arguments.forwards_nothing) as rig:
        passed = [run(name, CHECKS[name], rig) for name in CHECKS if name not in arguments.skip]
    sys.exit(0 if all(passed) else 1)


def run(name: str, check: Check, rig: Rig) -> bool:
    start = time.monotonic()
    try:
        rig.prepare()
        check(rig)
    except NotApplicableError as reason:
        print(f"skip  {name}: {reason}", flush=True)
    except Exception:
        print(f"FAIL  {name}\n{traceback.format_exc()}", flush=True)
        return False
    else:
        print(f"ok    {name} ({time.monotonic() - start:.1f} s)", flush=True)
    return True


if __name__ == "__main__":
    main()
