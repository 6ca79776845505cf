"""The [slurm] table of a study, as parameters for submitit."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxqmc.studies.grid import Study
from jaxqmc.studies.reading import normalised
from jaxqmc.support.errors import InputError, one_of, whole
from jaxqmc.support.option import number

_TEXT_KEYS = ("partition", "account", "qos", "constraint", "mem", "mem_per_cpu", "gres", "job_name")
_COUNT_KEYS = ("cpus_per_task", "array_parallelism")
_KEYS = ("time", *_TEXT_KEYS, *_COUNT_KEYS, "requeues", "setup", "sbatch")
_RESERVED_FLAGS = (
    "array",
    "signal",
    "output",
    "error",
    "open_mode",
    "nodes",
    "ntasks",
    "ntasks_per_node",
    "no_requeue",
)
"""A study may not set these options of sbatch, since the job array, its logs and its requeueing depend on them."""
_MARGIN_SECONDS = 180.0
"""A job stops this long before its time limit, to save and requeue itself. A short job stops half-way instead."""


@dataclass(frozen=True)
class Allocation:
    """What each job of a study asks of Slurm, and how it uses that.

    Attributes:
        parameters: The parameters of submitit's Slurm executor.
        requeues: How often a job may requeue itself.
        seconds: How long a job works before it saves and requeues itself.
        workers: The number of workers for a point that runs on the CPU and does not set its own.
    """

    parameters: dict[str, Any]
    requeues: int
    seconds: float
    workers: int


def allocation(study: Study) -> Allocation:
    """Check the study's [slurm] table, and fill in the defaults."""
    if not isinstance(study.slurm, Mapping | None):
        raise InputError(f"slurm must be a table, not {study.slurm!r}")
    table = {one_of("key of [slurm]", name, _KEYS): x for name, x in normalised(study.slurm or {}).items()}
    if "%" in str(study.out) or not str(study.out).isprintable():
        raise InputError(f"Slurm cannot log to a folder with % or a control character in it: {study.out}")
    minutes = _minutes(table.get("time", 60))
    margin = min(_MARGIN_SECONDS, 30 * minutes)
    most = max(point.request.options.workers or 1 for point in study.points)
    parameters: dict[str, Any] = {"job_name": "jaxqmc", "cpus_per_task": most, "time": minutes}
    parameters |= {name: _text(name, table[name]) for name in _TEXT_KEYS if name in table}
    parameters |= {name: whole(name, number(table[name])) for name in _COUNT_KEYS if name in table}
    if (cpus := parameters["cpus_per_task"]) < most:
        raise InputError(f"{most} workers need as many cores, but cpus_per_task is {cpus}")
    flags = _flags(table.get("sbatch", {}))
    parameters |= {
        "setup": _setup(table.get("setup", [])),
        "additional_parameters": {"requeue": True} | flags,
        # Slurm may send this signal a minute early. A job of one minute would not have a handler for it yet.
        "signal_delay_s": round(margin / 3) if minutes > 1 else 0,
        "stderr_to_stdout": True,
        # Without these, srun would fill a larger allocation with copies of the task. Some versions also do not
        # inherit the number of cores from sbatch.
        "srun_args": ["--ntasks=1", f"--cpus-per-task={cpus}"],
    }
    requeues = whole("requeues", number(table.get("requeues", 100)), 0)
    return Allocation(parameters, requeues, 60 * minutes - margin, cpus)


def clusters(study: Study) -> str:
    """The clusters that sbatch would now send the study's jobs to, with commas between. It is empty for the local one.

    The environment overrides the options in a job's script, and a long option may be abbreviated.
    """
    table = study.slurm.get("sbatch") if isinstance(study.slurm, Mapping) else None
    flags = table if isinstance(table, Mapping) else {}
    choices = [*map(os.environ.get, ("SLURM_CLUSTERS", "SBATCH_CLUSTERS")), *map(flags.get, ("clusters", "cluster"))]
    return str(next(filter(None, choices), ""))


def _minutes(time: Any) -> int:
    """Convert a time limit to minutes, rounding up. Slurm's forms are M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(time))
    if match:
        parts = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        seconds = 86400 * int(match[1] or 0) + sum(x * unit for x, unit in zip(parts, units, strict=False))
        if seconds:
            return math.ceil(seconds / 60)
    raise InputError(f'the time of [slurm] must be whole minutes, "04:00:00" or "2-00:00:00", not {time!r}')


def _text(name: str, value: Any) -> str:
    """Accept one line of text. submitit quotes it, but a line break would still end #SBATCH and start a command."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).isprintable() or value == "":
        raise InputError(f"{name} of [slurm] must be one line of text, not {value!r}")
    return str(value)


def _setup(lines: Any) -> list[str]:
    lines = [lines] if isinstance(lines, str) else lines
    if not isinstance(lines, list | tuple) or not all(isinstance(line, str) for line in lines):
        raise InputError(f"setup of [slurm] must be a list of shell commands, not {lines!r}")
    return list(lines)


def _flags(table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f'sbatch of [slurm] must look like {{ mail-type = "FAIL" }}, not {table!r}')
    flags = normalised(table)
    for name in flags:
        if name in _KEYS:
            raise InputError(f"give {name} in [slurm] itself, not in its sbatch table")
        if name in _RESERVED_FLAGS or not re.fullmatch(r"[a-z]\w+", name, re.ASCII):
            raise InputError(f"{name!r} is not a long option of sbatch that a study may set")
    return {name: x if x is True else _text(name, x) for name, x in flags.items() if x is not False}
