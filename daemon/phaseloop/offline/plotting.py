"""The one door to Matplotlib, which is optional."""

from typing import TYPE_CHECKING

from phaseloop.errors import PhaseloopError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INSTALL_HINT = "pictures need the plot extra. Install it with: pip install 'phaseloop[plot]'"


def new_figure(width_in: float, height_in: float) -> "Figure":
    """A figure that needs no display. Pass users' text to it through `literal`."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise PhaseloopError(INSTALL_HINT) from None
    return Figure(figsize=(width_in, height_in), dpi=110, layout="constrained")


def literal(text: str) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return text.replace("$", r"\$")
