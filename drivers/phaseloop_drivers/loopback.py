"""Keeps simulated LSL streams off the lab's network."""

import os
from pathlib import Path


def confine_lsl() -> None:
    """Keep LSL discovery on loopback, here and in child processes. Call before any use of LSL."""
    os.environ["LSLAPICFG"] = str(Path(__file__).with_name("loopback.cfg").resolve(strict=True))
