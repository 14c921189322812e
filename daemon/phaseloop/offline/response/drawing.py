"""The figure of a response."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from phaseloop.offline.plotting import colour, literal, new_figure
from phaseloop.offline.response.analysis import Response
from phaseloop.offline.response.blocks import BlockEffects
from phaseloop.offline.response.curves import CENTRES_DEG, Curve
from phaseloop.offline.response.sentences import group_name, p_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_AVERAGES = 10  # more lines could not be told apart; response.json has them all


def figure(result: Response, conditions: Sequence[str] = ()) -> "Figure":
    """The response curves and the blocks, where there are any, and the stimulus-locked averages.

    `conditions` gives the order of the colours.
    """
    if result.continuous:
        return _of_a_sine(result.blocks)
    curves = result.curves
    rows = ["pa"] * (curves.comparison != "none") + ["be" if result.blocks else "ee"]
    picture = new_figure(10, 3.6 * len(rows))
    panels = picture.subplot_mosaic(";".join(rows))
    if "p" in panels:
        _curve(panels["p"], curves.phase_shift_deg, "Phase response", "Advance (°)")
        _curve(panels["a"], curves.amplitude_change_pct, "Amplitude response", "Change (%)")
    if result.blocks:
        _blocks(panels["b"], result.blocks)
    _evoked(panels["e"], result, conditions)
    for axes in panels.values():
        axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
        axes.spines[["top", "right"]].set_visible(False)
    return picture


def _of_a_sine(blocks: BlockEffects | None) -> "Figure":
    picture = new_figure(10, 4)
    axes = picture.subplots()
    if blocks:
        _blocks(axes, blocks)
    else:
        _say(axes, "No blocks to compare")
    axes.axhline(0, color="0.7", linewidth=0.8, zorder=0)
    axes.spines[["top", "right"]].set_visible(False)
    return picture


def _say(axes: "Axes", text: str) -> None:
    axes.text(0.5, 0.6, text, transform=axes.transAxes, ha="center", color="0.3")
    axes.set(yticks=[], ylim=(-1, 1))


def _curve(axes: "Axes", curve: Curve, title: str, unit: str) -> None:
    axes.set(xlim=(-15, 345), xticks=range(0, 360, 60), xlabel="Phase at the stimulus (°)")
    axes.set(title=f"{title} with 95% band, {p_text(curve.p)}", ylabel=unit)
    axes.vlines(CENTRES_DEG, curve.low, curve.high, linewidth=9, alpha=0.25)
    axes.plot(CENTRES_DEG, curve.value, "o-", markersize=4)


def _blocks(axes: "Axes", blocks: BlockEffects) -> None:
    """Targets on a phase axis, and the other conditions to the right of it."""
    ticks = {float(degrees): f"{degrees}" for degrees in range(0, 360, 60)}
    for group in blocks.groups:
        place, shade = group.target_deg, "C0"
        if place is None or group.sham:
            place, shade = max(320, *ticks) + 50, "0.4"
            ticks[place] = literal(group_name(group)[:24])
        axes.vlines(place, group.low_pct, group.high_pct, color=shade, linewidth=9, alpha=0.25)
        axes.plot(np.full(len(group.blocks_pct), place), group.blocks_pct, ".", color=shade)
        axes.plot(place, group.change_pct, "_", color=shade, markersize=14)
    axes.set_xticks(list(ticks), list(ticks.values()))
    for label in axes.get_xticklabels()[6:]:
        label.set(rotation=30, horizontalalignment="right")
    title = "Blocks" if blocks.p is None else f"Blocks: no phase stands out, {p_text(blocks.p)}"
    if blocks.best_deg is not None and blocks.p is not None:
        title = f"Blocks: lowest at {blocks.best_deg:.0f}°, {p_text(blocks.p)}"
        margin = blocks.best_margin_deg or 0
        for best in blocks.best_deg + np.array([-360, 0, 360]):  # the margin can wrap around
            low, high = max(best - margin, -20), min(best + margin, 340)
            if low <= high:
                axes.axvspan(low, high, color="C1", alpha=0.3)
    axes.set(title=title, xlabel="Target (°)", ylabel="Amplitude from baseline (%)")
    axes.set_xlim(-20, max(330, *ticks) + 25)


def _evoked(axes: "Axes", result: Response, conditions: Sequence[str]) -> None:
    axes.set(title="Locked average less controls; noise dotted", xlabel="From the stimulus (ms)")
    if not result.evoked:
        _say(axes, "Too few stimuli")
        return
    order = list(dict.fromkeys([*conditions, *(evoked.condition for evoked in result.evoked)]))
    shown = sorted(result.evoked, key=lambda evoked: order.index(evoked.condition))[:MOST_AVERAGES]
    lines, most = [], 0.0
    if any(evoked.less == "none" for evoked in shown):
        axes.set_title("Locked average, rhythm included; noise dotted")
    for evoked in shown:
        time_ms, shade = evoked.time_s * 1e3, colour(order.index(evoked.condition))
        lines += axes.plot(time_ms, evoked.average, color=shade, linewidth=1.2)
        axes.plot(time_ms, evoked.noise, ":", color=shade, linewidth=0.7, alpha=0.6)
        most = max(most, np.abs(evoked.average[evoked.time_s >= result.artefact_s]).max())
    if result.artefact_s:
        axes.axvspan(0, result.artefact_s * 1e3, color="0.9", zorder=0)
    axes.set(ylim=(-1.1 * most, 1.7 * most), ylabel="Signal")
    names = [literal(f"{evoked.condition[:24]} ({evoked.count})") for evoked in shown]
    axes.legend(lines, names, fontsize="small", loc="upper center", ncols=3, frameon=False)
