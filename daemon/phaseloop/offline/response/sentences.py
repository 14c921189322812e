"""A response in plain words."""

import numpy as np

from phaseloop.offline.response.analysis import Response
from phaseloop.offline.response.blocks import BlockEffects, Group
from phaseloop.offline.response.curves import CENTRES_DEG, MIN_STIMULI, SIGNIFICANCE, Curve, Curves

CONTROLS = {"sham": "sham triggers", "matched": "moments of the same phase and recent past"}
CROWDED_CYCLES = 4  # any closer, and a stimulus lies in the past from which the next is forecast


def summary(result: Response) -> list[str]:
    """Sentences for the terminal and the report. Condition names are the user's own text."""
    curves, stimuli = result.curves, result.stimuli
    lines = [
        f"{curves.counts.sum():,} of {(~stimuli.sham).sum():,} stimuli had unbroken signal around "
        f"them. The rhythm ran at {result.frequency_hz:.2f} Hz."
    ]
    if result.continuous:
        lines = [
            f"A sine was aimed at {(~stimuli.sham).sum():,} cycles. The rhythm ran at "
            f"{result.frequency_hz:.2f} Hz."
        ]
    if result.cut_s:
        lines.append(
            f"This covers the first {result.cut_s / 60:.0f} minutes. `phaseloop response` takes "
            "the whole session."
        )
    if stimuli.ignored:
        lines.append(
            f"Events that were unseen, or neither stim nor sham, were left out: {stimuli.ignored}."
        )
    if result.artefact_s:
        lines.append(f"An artefact of {result.artefact_s * 1e3:.0f} ms was cut out after each.")
    if not result.continuous:
        lines += _curves(curves)
    elif not result.blocks:
        lines.append("A sine has no single stimuli to compare. Give the protocol blocks and rests.")
    if curves.comparison != "none" and _cycles_apart(result) < CROWDED_CYCLES:
        lines.append(
            f"Most stimuli were under {CROWDED_CYCLES} cycles apart, so their effects overlap and "
            "the size of each is rough."
        )
    return lines + (_blocks(result.blocks) if result.blocks else [])


def group_name(group: Group) -> str:
    name = group.condition
    if group.sham and "sham" not in name.lower():
        name += ", sham"
    if group.target_deg is None or name.endswith(f"_{group.target_deg:g}"):
        return name
    return f"{name} at {group.target_deg:g}°"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _cycles_apart(result: Response) -> float:
    onset_s = result.stimuli.onset_s[~result.stimuli.sham]
    return float(np.median(np.diff(onset_s))) * result.frequency_hz


def _curves(curves: Curves) -> list[str]:
    if curves.counts.sum() < MIN_STIMULI:
        return [f"The response to single stimuli needs at least {MIN_STIMULI} of them."]
    if curves.comparison == "none":
        return [
            "There is no fair comparison for single stimuli: nearly every cycle like theirs was "
            "stimulated too, or lay next to one that was. Add sham triggers, or leave "
            f"{CROWDED_CYCLES} cycles or more between stimuli."
        ]
    lines = [
        f"Single stimuli were compared with {CONTROLS[curves.comparison]}.",
        _effect("phase", "°", curves.phase_shift_deg),
        _effect("amplitude", "%", curves.amplitude_change_pct),
    ]
    if not curves.level_known:
        lines.append("Stimuli came too often to show an effect that is the same at every phase.")
    return lines


def _effect(name: str, unit: str, curve: Curve) -> str:
    if curve.p >= SIGNIFICANCE:
        return f"No effect on the {name} stands out ({p_text(curve.p)})."
    shown = np.flatnonzero(np.isfinite(curve.value))
    ranked = shown[np.argsort(curve.value[shown])].tolist()
    extremes = ", ".join(
        f"{curve.value[i]:+.1f}{unit} at {CENTRES_DEG[i]:g}°"
        for i in dict.fromkeys(ranked[:1] + ranked[-1:])
    )
    if not ((curve.low > 0) | (curve.high < 0)).any():
        return (
            f"The {name} curve as a whole differs from 0 ({p_text(curve.p)}), but at no one phase "
            "does an effect stand out."
        )
    return f"A stimulus changed the {name}: {extremes} ({p_text(curve.p)})."


def _blocks(blocks: BlockEffects) -> list[str]:
    baseline = "the rest before each" if blocks.from_rests else "the mean of all blocks"
    changes = "; ".join(f"{group_name(group)} {group.change_pct:+.0f}%" for group in blocks.groups)
    lines = [f"Amplitude in the blocks, against {baseline}: {changes}."]
    if blocks.p is None:
        return [*lines, "Finding the best phase takes two targets or more, and five blocks."]
    if blocks.best_deg is None:
        return [*lines, f"No target phase stands out ({p_text(blocks.p)})."]
    if blocks.best_margin_deg is None:
        best = f"Of the two targets, {blocks.best_deg:g}° leaves the lower amplitude ("
    else:
        best = (
            f"The amplitude is lowest with the target at {blocks.best_deg:.0f}° "
            f"(95% interval ±{blocks.best_margin_deg:.0f}°, "
        )
    return [*lines, f"{best}{p_text(blocks.p)})."]
