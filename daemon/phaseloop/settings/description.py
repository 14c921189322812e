"""What `check` prints: the resolved settings as YAML, and the design's figures as comments."""

import cmath
import io
import math

from ruamel.yaml import YAML

from phaseloop.dsp.design import figures
from phaseloop.settings.model import Subject

NOMINAL_RATE_HZ = 1000.0


def describe(subject: Subject) -> str:
    text = io.StringIO()
    yaml = YAML()
    yaml.default_flow_style = False
    yaml.dump(subject.model_dump(mode="json"), text)

    rhythm, info = subject.rhythm, subject.source.expected()
    enough_hz = 4 * rhythm.frequency_hz * rhythm.band[1]
    rate_hz = info.rate_hz if info else max(NOMINAL_RATE_HZ, enough_hz)
    design = rhythm.design(calibrated=rhythm.calibration != "none")
    found = figures(design, rate_hz, rhythm.frequency_hz)
    assumed = "" if info else " (assumed: the stream gives the true rate)"
    lines = [
        f"Design at {rhythm.frequency_hz:g} Hz, sampled at {rate_hz:g} Hz{assumed}",
        f"  window           {found.window_samples} samples",
        f"  G+               {_polar(found.g_plus)}",
        f"  G-               {_polar(found.g_minus)}",
        f"  C                {_polar(found.calibration)}",
        f"  ripple bound     {found.ripple_deg:.2f}°",
        f"  amplitude bound  {found.amplitude_error:.2%}",
        f"  group delay      {found.group_delay_ms:.1f} ms",
    ]
    if duration_s := subject.protocol.duration_s:
        lines.append(f"Protocol: {subject.protocol.blocks} blocks in {duration_s:g} s")
    return text.getvalue() + "\n" + "\n".join(f"# {line}" for line in lines)


def _polar(gain: complex) -> str:
    return f"{abs(gain):.4f} at {math.degrees(cmath.phase(gain)):+.2f}°"
