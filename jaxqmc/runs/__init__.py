"""Running the samplers: options, planning and the driver."""

from jaxqmc.runs.api import resume, simulate
from jaxqmc.runs.driver import RunError
from jaxqmc.runs.workers.stopping import Interrupted

__all__ = ["Interrupted", "RunError", "resume", "simulate"]
