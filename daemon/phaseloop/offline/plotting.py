"""The one door to Matplotlib, which is optional."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from phaseloop.errors import PhaseloopError
from phaseloop_drivers.errors import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Mostly Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a5fb5", "#8c6d31")
INSTALL_HINT = "pictures need the plot extra. Install it with: pip install 'phaseloop[plot]'"


def new_figure(width_in: float, height_in: float) -> "Figure":
    """A figure that needs no display. Pass users' text to it through `literal`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise PhaseloopError(INSTALL_HINT) from None
    return Figure(figsize=(width_in, height_in), dpi=110, layout="constrained")


def save(figure: "Figure", target: Path | BinaryIO, dpi: float = 110) -> None:
    """Write a PNG. A letter that the font lacks is drawn as a box, with no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(target, format="png", dpi=dpi)


def colour(condition: int) -> str:
    return COLOURS[condition % len(COLOURS)]


def literal(text: str) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return printable(text).replace("$", r"\$")
