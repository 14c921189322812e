"""Failures that a user can act on. Each message names the cause and the remedy."""


class DriverError(Exception):
    """A device or file cannot be used."""


class SourceAwayError(DriverError):
    """The source is absent, silent or lost. Connecting again later may succeed."""


class OutputError(DriverError):
    """The output cannot be opened or written."""


class OutputBlockedError(OutputError):
    """The output is there, but takes no more bytes for now."""


class RecordingError(DriverError):
    """A file cannot be read, or could be read in more than one way."""


class ChannelError(DriverError):
    """A channel name matches no channel, or several."""


def printable(text: str) -> str:
    """Escape what a terminal would obey, or take for a new line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
