"""The phase that each condition's triggers met."""

import math
from dataclasses import dataclass

import numpy as np

from phaseloop.dsp.arrays import Flags, Floats
from phaseloop.dsp.circular import PhaseError, spread_deg, summarise
from phaseloop.offline.pulses import Pulses
from phaseloop.settings.protocol import Protocol

MOST_TARGETS = 6  # of one condition, after reloads; more share a histogram, to keep the page short


@dataclass(frozen=True)
class Achieved:
    name: str
    kind: str
    colour: int
    target_deg: float | None  # None where there was none, or many
    triggers: int
    phase_deg: Floats  # of those that were measured
    error: PhaseError | None  # in open loop, of the phase itself
    predicted_deg: float  # the spread that the triggers' own expected errors add up to


def by_condition(
    protocol: Protocol, pulses: Pulses, error_deg: Floats, estimate_deg: Floats
) -> list[Achieved]:
    """The engine does not score open loop, so there the live estimate stands in."""
    results = []
    for k, condition in enumerate(protocol.conditions):
        own = pulses.first & (pulses.condition == k)
        targets = np.unique(pulses.target_deg[own]).tolist()
        groups: list[tuple[float | None, Flags]] = [(None, own)] if own.any() else []
        if condition.kind in ("locked", "sham") and len(targets) <= MOST_TARGETS:
            groups = [(target, own & (pulses.target_deg == target)) for target in targets]
        for target, rows in groups:
            aimed = condition.kind != "open_loop"
            errors = (error_deg if aimed else estimate_deg)[rows]
            measured = np.isfinite(errors)
            phase_deg = (errors + np.nan_to_num(pulses.target_deg[rows]))[measured] % 360
            expected = np.radians(pulses.expected_error_deg[rows])
            plv = np.exp(-(expected[np.isfinite(expected)] ** 2) / 2)
            results.append(
                Achieved(
                    name=condition.label,
                    kind=condition.kind,
                    colour=k,
                    target_deg=target,
                    triggers=int(rows.sum()),
                    phase_deg=phase_deg,
                    error=summarise(np.radians(errors)),
                    predicted_deg=spread_deg(plv.mean()) if len(plv) else math.nan,
                )
            )
    return results
