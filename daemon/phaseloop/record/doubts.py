"""What can put a session's figures in doubt, in the words of `status` and the report."""

from phaseloop.settings.model import Settings

# By log event. One that has a message of its own is told in that.
DOUBTS = {
    "stimulus_unseen": "Pulses were written, but the signal does not show them.",
    "off_target": "Stimuli landed far worse than was predicted.",
    "echo_suspect": "The rhythm may have been the stimulus's own echo.",
    "interference": "A strong signal was not the rhythm.",
    "bad_signal": "The signal was flat, clipped or missing.",
    "channel_suspect": "A channel of the sum was all but dead.",
    "unit_suspect": "The signal is labelled as microvolts, but is small enough to be volts.",
    "gap": "Samples were lost.",
    "clock_step": "The source's clock jumped.",
    "stamps_ignored": "The source's time stamps could not be trusted, so the delay may be another.",
    "rate_mismatch": "Samples did not come at the rate that the source declares.",
    "timing_unsure": "Samples may have been lost, or only delayed.",
    "link_delayed": "The link to the source became slower.",
    "source_changed": "Another device took the source's name.",
    "trigger_dropped": "A trigger was dropped at the last moment.",
    "mark_dropped": "A stimulus lacks its mark on the second output, which would have come late.",
    "underrun": "The sound card ran out of samples.",
}


def standing_doubts(settings: Settings, dry_run: bool = False) -> list[str]:
    """What holds from a run's start to its end."""
    if settings.source.loopback or dry_run:
        return []
    if settings.output.kind == "sine":
        return [
            f"The loop delay ({1000 * settings.loop_delay_s:g} ms) and the sine's delivery are "
            "assumed, not measured. `phaseloop latency` measures both before a session."
        ]
    return [
        f"The loop delay ({1000 * settings.loop_delay_s:g} ms) and the delivery of each pulse are "
        "assumed, not measured. To measure them, wire the output to a spare input and set "
        "source.loopback."
    ]
