"""One self-contained HTML page about a session or a replay."""

from phaseloop.offline.report.page import write_report

__all__ = ["write_report"]
