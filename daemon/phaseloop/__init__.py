"""Real-time phase-locked stimulation.

The names in `__all__` are the whole public Python API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from phaseloop.dsp.design import Design, Figures
    from phaseloop.dsp.estimator import Estimator

__all__ = ["Design", "Estimator", "Figures"]


def __getattr__(name: str) -> object:
    # Loaded on first use, because the trigger process must start without NumPy.
    if name in __all__:
        return getattr(import_module("phaseloop.dsp.estimator"), name)
    raise AttributeError(f"module 'phaseloop' has no attribute {name!r}")
