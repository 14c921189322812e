"""The live shell around the engine: asyncio, processes, sockets and the log."""
