"""Runs the parts of the soak, and exits with status 1 if a check fails."""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks.soak.devices import outputs
from benchmarks.soak.parts import SIMULATED, Part, apart
from benchmarks.soak.verdict import COLUMNS


def main() -> int:
    parser, names = argparse.ArgumentParser(description=__doc__), list(outputs())
    add = parser.add_argument
    add("--hours", type=float, default=8, help="simulated; 0 leaves them out")
    add("--minutes", type=float, default=3, help="real, for each output; 0 leaves them out")
    add("--outputs", nargs="+", choices=names, default=names, metavar="NAME", help=" ".join(names))
    add("--jobs", type=int, default=4, help="how many parts run at once")
    add("--seed", type=int, default=0)
    given = parser.parse_args()
    lengths = {"simulated": given.hours, "hidden_faults": given.hours / 4}
    lengths |= dict.fromkeys(given.outputs, given.minutes)
    parts = [Part(name, length, given.seed) for name, length in lengths.items() if length]
    with ThreadPoolExecutor(given.jobs) as pool:
        results = list(pool.map(apart, parts))
    if given.minutes:
        print(f"\n| {' | '.join(COLUMNS)} |\n|{'---|' * len(COLUMNS)}")
    for part, result in zip(parts, results, strict=True):
        if part.name not in SIMULATED:
            cells = result.cells or [""] * (len(COLUMNS) - 2)
            print(
                f"| `{part.name}` | {' | '.join(cells)} | {'yes' if result.passed else '**no**'} |"
            )
    return not all(result.passed for result in results)


if __name__ == "__main__":
    sys.exit(main())
