"""Loads pylsl on first use, and reads stream descriptions, which other programs wrote."""

from collections.abc import Callable
from typing import Any

from phaseloop_drivers.errors import DriverError, printable

# Of several outlets on one host, some may answer only the second wave of queries, after 0.5 s.
RESOLVE_S = 1.0


def load_pylsl(failure: type[DriverError] = DriverError) -> Any:
    """Import pylsl, whose wheels carry liblsl on some platforms only."""
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise failure(
            f"LSL is not available ({cause}). Install liblsl and set PYLSL_LIB to its file. "
            "Serial devices work without it."
        ) from error
    return pylsl


def remote_text(getter: Callable[[], str]) -> str:
    """Read a field. Senders on Windows write units such as µV in a legacy encoding."""
    try:
        return getter()
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", errors="replace")


def identify(stream: Any) -> str:
    """Name a resolved stream with the keys that tell it from its namesakes."""
    name, hostname, source_id = map(remote_text, (stream.name, stream.hostname, stream.source_id))
    return printable(f'"{name}" (hostname "{hostname}", source_id "{source_id}")')


def channels(description: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """One label and one unit for each channel. pylsl's getters print, and may miscount."""
    labels, units = [], []
    node = description.desc().child("channels").child("channel")
    for number in range(1, description.channel_count() + 1):
        labels.append(remote_text(node.child("label").child_value).strip() or f"ch{number}")
        units.append(remote_text(node.child("unit").child_value).strip())
        node = node.next_sibling("channel")
    return tuple(labels), tuple(units)
