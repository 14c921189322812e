"""What calibration found, in words."""

from phaseloop.offline.calibration.choice import Choice
from phaseloop.offline.calibration.direction import Course, share_along
from phaseloop.offline.calibration.excerpt import Excerpt
from phaseloop.offline.calibration.survey import Survey
from phaseloop.offline.calibration.trials import Trial
from phaseloop.settings.model import Settings

LISTED_CHANNELS = 4  # fit on one line
FEW_CYCLES_SHARE = 0.1  # below this, the user is told that the gates withhold nearly everything
ROUND_SHARE = 0.65  # of the power: the ellipse is then three quarters as wide as it is long
POOR_ERROR_DEG = 60  # one stimulus in seven then lands in the wrong half of the cycle


def no_rhythm(found: Survey) -> str:
    low, high = found.search_hz
    others = f" or {len(found.spectra) - 1} other channels" if len(found.spectra) > 1 else ""
    return (
        f"no rhythm: no peak stands above the 1/f background between {low:.3g} and {high:.3g} Hz, "
        f"on {found.channel}{others}. Check the sensor, rhythm.frequency_hz and the subject's "
        "state, and record again."
    )


def findings(baseline: Excerpt, found: Survey) -> list[str]:
    spectrum, lags = found.spectrum, found.correlogram
    assert lags
    assert spectrum.peak_hz
    ranked = sorted(found.spectra.items(), key=lambda item: -item[1].peak_db)
    others = [f"{name} {s.peak_db:.1f} dB" for name, s in ranked if name != found.channel]
    mains = " and ".join(f"{line} Hz" for line in found.mains_hz)
    return [
        f"Baseline   {'the first ' * baseline.cut}{baseline.duration_s:.0f} s at "
        f"{baseline.info.rate_hz:g} Hz, {spectrum.clean.mean():.0%} of it clean",
        f"Rhythm     {spectrum.peak_hz:.3g} Hz, {spectrum.peak_db:.1f} dB above the 1/f background",
        f"Channel    {found.channel}"
        + (f" (others: {', '.join(others[:LISTED_CHANNELS])})" if others else ""),
        *(_direction(found.course, baseline, spectrum.peak_hz) if found.course else ()),
        f"Mains      {mains or 'none seen'}",
        f"Coherence  {'over ' * lags.at_least}{1000 * lags.coherence_s:.0f} ms "
        f"({lags.coherence_s * spectrum.peak_hz:.1f} cycles)",
    ]


def _direction(found: Course, baseline: Excerpt, peak_hz: float) -> list[str]:
    parts = ", ".join(f"{a} {part:+.2f}" for a, part in zip(found.labels, found.start, strict=True))
    share = share_along(found, baseline, peak_hz)
    lines = [
        f"Direction  {parts} at first; it turned by up to {found.turn_deg:.0f}°",
        f"           {share:.0%} of the tremor's power lies along it",
    ]
    if share < ROUND_SHARE:
        lines[1] += ". It nearly circles, so its phase may not mean the same in another run"
    return lines


def comparison(choice: Choice) -> list[str]:
    def cell(trial: Trial) -> str:
        error = f"{trial.miss_deg:.1f}°" if trial.achieved else "too few"
        return f"{error:>9} on {trial.share:4.0%}"

    kept = choice.design == next(iter(choice.trials))
    return [
        f"{'Error, on share of cycles':<26}{'first half':>11}{'second half':>17}",
        *(
            f"  {name:<18}{cell(trial.half(0))}{cell(trial.half(1))}"
            + "  chosen" * (name == choice.design)
            for name, trial in choice.trials.items()
        ),
        *["No other design is surely better than yours, so yours is kept."] * kept,
    ]


def outlook(settings: Settings, found: Survey, choice: Choice) -> list[str]:
    """The error to expect, and any reason for care."""
    delay_ms = settings.source.delay_ms + settings.output.delay_ms
    lines, outcome = [], choice.outcome
    if achieved := outcome.achieved:
        sure = (
            " (likely {:.1f}° to {:.1f}°)".format(*choice.likely_deg) if choice.likely_deg else ""
        )
        lines.append(
            f"Expect at a loop delay of {delay_ms:g} ms: spread {achieved.spread_deg:.1f}°{sure}, "
            f"bias {achieved.bias_deg:+.1f}°, PLV {achieved.plv:.2f}, on {outcome.share:.0%} of "
            "cycles."
        )
    assert found.correlogram
    if delay_ms > 1000 * found.correlogram.coherence_s:
        lines.append(
            f"The loop delay of {delay_ms:g} ms outlasts the coherence time: the phase is "
            "forgotten before the stimulus lands. Shorten the delay."
        )
    elif not delay_ms:
        lines.append("No real loop is that quick: `phaseloop latency` measures yours.")
    if not achieved or outcome.share < FEW_CYCLES_SHARE:
        lines.append(
            "The gates let few cycles through"
            + (", too few to tell the error" if not achieved else "")
            + ". `phaseloop replay` counts the reasons."
        )
    elif outcome.miss_deg > POOR_ERROR_DEG:
        lines.append("That is hardly locked to the phase.")
    if found.channel != found.own:
        lines.append(
            f"The channel changes from {found.own} to {found.channel}. If the site matters, "
            f"write `channel: {{{found.own}: 1}}` and calibrate again."
        )
    return lines
