"""Source drivers, by the `kind` that selects them in a subject file."""

from phaseloop_drivers.sources.lsl import LslSettings
from phaseloop_drivers.stream import SourceSettings

SOURCES: dict[str, type[SourceSettings]] = {
    "lsl": LslSettings,
}
