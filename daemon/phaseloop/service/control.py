"""The control socket: one line of JSON each way. Its file mode is the access control."""

import asyncio
import json
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Any

from phaseloop.errors import PhaseloopError
from phaseloop.record.layout import FOLDER_MODE
from phaseloop.service.places import control_sockets
from phaseloop_drivers.errors import DriverError

Message = dict[str, Any]
REQUEST_S = 5.0
REPLY_S = 15.0


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """A name for the path within the 107 bytes of a socket address."""
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


@asynccontextmanager
async def serving(
    path: Path, answer: Callable[[Message], Awaitable[Message]]
) -> AsyncIterator[None]:
    """The caller holds the lock on `path`, so a socket found there is stale."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError, RecursionError, asyncio.CancelledError):
            request = json.loads(await asyncio.wait_for(reader.readline(), REQUEST_S))
            try:
                reply = await answer(request if isinstance(request, dict) else {})
            except (PhaseloopError, DriverError) as error:
                reply = {"error": str(error)}
            writer.write(json.dumps(reply).encode() + b"\n")
        writer.close()

    path.parent.mkdir(FOLDER_MODE, parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    with _address(path) as address:
        listener.bind(address)
    path.chmod(0o660)  # before it listens
    server = await asyncio.start_unix_server(converse, sock=listener)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
        server.close()


def daemons(subject: str) -> list[socket.socket]:
    """A connection to each daemon that runs for this subject."""
    found, denied = [], False
    for path in control_sockets(subject):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(REPLY_S)
        try:
            with _address(path) as address:
                connection.connect(address)
            found.append(connection)
        except OSError as error:
            connection.close()
            denied |= isinstance(error, PermissionError)
    if found:
        return found
    if denied:
        raise PhaseloopError(
            f'no daemon for subject "{subject}" is open to this user. Join the group of its '
            "service (phaseloop), or use sudo."
        )
    raise PhaseloopError(f'no daemon runs for subject "{subject}". Start it with `phaseloop run`.')


def ask(connection: socket.socket, **request: object) -> Message:
    try:
        with connection, connection.makefile("rb") as replies:
            connection.sendall(json.dumps(request).encode() + b"\n")
            reply: Message = json.loads(replies.readline())
    except (OSError, ValueError):
        raise PhaseloopError(
            "the daemon does not answer, so it may still be armed. Switch the stimulator off, "
            "and stop the daemon."
        ) from None
    if "error" in reply:
        raise PhaseloopError(reply["error"])
    return reply
