"""What a benchmark reports."""

from typing import NamedTuple

HEADER = "| What | phaseloop | Beside | Result | Target | Met |\n|---|---|---|---|---|---|"


class Row(NamedTuple):
    what: str
    ours: str
    beside: str
    result: str
    target: str
    met: bool

    def __str__(self) -> str:
        return f"| {' | '.join(self[:-1])} | {'yes' if self.met else '**no**'} |"
