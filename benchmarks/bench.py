"""`make bench`: every speed figure in docs/performance.md. Run nothing else meanwhile."""

import argparse
import os
import platform

from benchmarks import compute, load, timing
from benchmarks.table import HEADER

PARTS = {
    part.__name__: part
    for part in (
        compute.estimate,
        compute.engine,
        compute.growth,
        timing.lateness,
        timing.hand_over,
        timing.phase,
        load.load,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    chosen = parser.parse_args().only
    print(f"{os.cpu_count()} cores, {platform.platform()}, Python {platform.python_version()}\n")
    print(HEADER, flush=True)
    for name in chosen:
        for row in PARTS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
