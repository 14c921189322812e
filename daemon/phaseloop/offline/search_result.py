"""What a session's search found."""

import numpy as np

from phaseloop.engine.stage5_schedule.search import Finding, find
from phaseloop.offline.markers import Markers
from phaseloop.record.reader import Session
from phaseloop.settings.protocol import Protocol


def last_finding(session: Session, markers: Markers) -> Finding | None:
    """As it was logged. A session that finished no block has that of the runs before it."""
    if not session.settings.protocol.search:
        return None
    if said := markers.search:
        return Finding(*(said[name] for name in Finding.__dataclass_fields__))
    return find(session.settings.protocol, session.totals.search)[0]


def sentence(protocol: Protocol, finding: Finding) -> str:
    assert protocol.search
    after = f"After {finding.done} of the search's {protocol.blocks} blocks"
    if finding.best_deg is None:
        return f"{after}, no phase stood out."
    target_deg, *band = np.transpose(finding.curve)
    low, change, high = (np.interp(finding.best_deg, target_deg, each) for each in band)
    extreme = "lowest" if protocol.search.goal == "suppress" else "highest"
    return (
        f"{after}, the amplitude was {extreme} with the target at {finding.best_deg:g}° (95% "
        f"margin ±{finding.margin_deg:g}°). The fitted curve gives a change from rest of "
        f"{change:+.0f}% there (95% interval {low:+.0f}% to {high:+.0f}%)."
    )
