"""Write response.json and response.png."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from phaseloop.errors import PhaseloopError
from phaseloop.offline.plotting import INSTALL_HINT, save
from phaseloop.offline.response.analysis import Response
from phaseloop.offline.response.curves import CENTRES_DEG
from phaseloop.offline.response.drawing import figure
from phaseloop.offline.response.sentences import summary

FORMAT = 1


def write(result: Response, out: Path) -> list[str]:
    """Write both files into the folder `out`. Returns sentences that say what was written."""
    curves = result.curves
    phase, amplitude = curves.phase_shift_deg, curves.amplitude_change_pct
    content = {
        "format": FORMAT,
        "summary": summary(result),
        "frequency_hz": result.frequency_hz,
        "artefact_ms": result.artefact_s * 1e3,
        "comparison": curves.comparison,
        "phase_deg": CENTRES_DEG,
        "count": curves.counts,
        "phase_shift_deg": phase.value,
        "phase_shift_low_deg": phase.low,
        "phase_shift_high_deg": phase.high,
        "p_phase": phase.p,
        "amplitude_change_pct": amplitude.value,
        "amplitude_change_low_pct": amplitude.low,
        "amplitude_change_high_pct": amplitude.high,
        "p_amplitude": amplitude.p,
        "blocks": result.blocks and asdict(result.blocks),
        "evoked": [asdict(evoked) for evoked in result.evoked],
    }
    numbers, picture = out / "response.json", out / "response.png"
    try:
        out.mkdir(parents=True, exist_ok=True)
        numbers.write_text(json.dumps(_plain(content), indent=1) + "\n", encoding="utf-8")
        picture.unlink(missing_ok=True)  # an earlier one must not pass for this result's
        save(figure(result), picture)
    except PhaseloopError:
        return [f"Wrote {numbers}.", f"No figure: {INSTALL_HINT}"]
    except OSError as error:
        raise PhaseloopError(
            f"{out}: cannot write there: {error.strerror}. Choose another folder."
        ) from None
    return [f"Wrote {numbers} and {picture}."]


def _plain(value: object) -> object:
    """JSON's own types, with six significant digits and null for NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else None
    return value
