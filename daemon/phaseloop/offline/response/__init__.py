"""Which phase changed the rhythm: response curves, block effects and stimulus-locked averages."""

from phaseloop.offline.response.analysis import Response, analyse
from phaseloop.offline.response.blocks import Block
from phaseloop.offline.response.drawing import figure
from phaseloop.offline.response.files import write
from phaseloop.offline.response.sentences import summary
from phaseloop.offline.response.stimuli import Stimuli, read_stimuli

__all__ = ["Block", "Response", "Stimuli", "analyse", "figure", "read_stimuli", "summary", "write"]
