"""The replay command."""

from pathlib import Path

from phaseloop.errors import PhaseloopError
from phaseloop.offline.replay import replay_recording, replay_session
from phaseloop.record.reader import open_session, session_folder
from phaseloop.settings.loading import load
from phaseloop_drivers.recordings import open_recording


def replay(
    path: Path,
    recording: Path,
    rate_hz: float | None,
    stream: str | None,
    out: Path,
    chunk: int | None,
) -> None:
    file = load(path)
    with file.explain():
        if folder := session_folder(recording):
            if chunk:
                raise PhaseloopError(
                    "a session replays in the blocks it came in. Leave out --chunk."
                )
            outcome = replay_session(file.subject, open_session(folder), out)
        else:
            prefer = getattr(file.subject.source, "name", None)
            opened = open_recording(recording, rate_hz=rate_hz, stream=stream, prefer=prefer)
            outcome = replay_recording(file.subject, opened, out, chunk or 1)
    print(f"{outcome}\nEvents: {out / 'events.tsv'}")
