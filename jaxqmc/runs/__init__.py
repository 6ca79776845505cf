"""Running the samplers: warm-up, workers, checkpoints and results."""

from jaxqmc.runs.api import load, resume, simulate
from jaxqmc.runs.driver import RunError
from jaxqmc.runs.files import is_locked
from jaxqmc.runs.merging import merge
from jaxqmc.runs.result import Result
from jaxqmc.runs.stopping import Interrupted

__all__ = ["Interrupted", "Result", "RunError", "is_locked", "load", "merge", "resume", "simulate"]
