"""The [slurm] table of a study, as parameters for submitit."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxqmc.studies.grid import Study
from jaxqmc.studies.reading import normalised
from jaxqmc.support.errors import InputError, one_of, whole
from jaxqmc.support.option import number

_TEXTS = ("partition", "account", "qos", "constraint", "mem", "mem_per_cpu", "gres", "job_name")
_COUNTS = ("cpus_per_task", "array_parallelism")
_KEYS = ("time", *_TEXTS, *_COUNTS, "requeues", "setup", "sbatch")
_OURS = (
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
_MARGIN_SECONDS = 180.0


@dataclass(frozen=True)
class Allocation:
    parameters: dict[str, Any]
    """For submitit's Slurm executor."""
    requeues: int
    seconds: float
    """How long a job works before it saves and requeues itself."""
    workers: int
    """For points that do not say, and run on the CPU."""


def allocation(study: Study) -> Allocation:
    if not isinstance(study.slurm, Mapping | None):
        raise InputError(f"slurm must be a table, not {study.slurm!r}")
    table = {one_of("key of [slurm]", name, _KEYS): x for name, x in normalised(study.slurm or {}).items()}
    if "%" in str(study.out) or not str(study.out).isprintable():
        raise InputError(f"Slurm cannot log to a folder with % or a control character in it: {study.out}")
    minutes = _minutes(table.get("time", 60))
    margin = min(_MARGIN_SECONDS, 30 * minutes)
    most = max(point.request.options.workers or 1 for point in study.points)
    parameters: dict[str, Any] = {"job_name": "jaxqmc", "cpus_per_task": most, "time": minutes}
    parameters |= {name: _text(name, table[name]) for name in _TEXTS if name in table}
    parameters |= {name: whole(name, number(table[name])) for name in _COUNTS if name in table}
    if (cpus := parameters["cpus_per_task"]) < most:
        raise InputError(f"{most} workers need as many cores, but cpus_per_task is {cpus}")
    flags = _flags(table.get("sbatch", {}))
    parameters |= {
        "setup": _setup(table.get("setup", [])),
        "additional_parameters": {"requeue": True} | flags,
        # Slurm may send it a minute early, which in the shortest job is before there is anyone to hear it.
        "signal_delay_s": round(margin / 3) if minutes > 1 else 0,
        "stderr_to_stdout": True,
        # srun would fill a larger allocation with copies, and some versions do not inherit the cores from sbatch.
        "srun_args": ["--ntasks=1", f"--cpus-per-task={cpus}"],
    }
    requeues = whole("requeues", number(table.get("requeues", 100)), 0)
    return Allocation(parameters, requeues, 60 * minutes - margin, cpus)


def _minutes(time: Any) -> int:
    """Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(time))
    if match:
        parts = [int(part) for part in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
        seconds = 86400 * int(match[1] or 0) + sum(x * unit for x, unit in zip(parts, units, strict=False))
        if seconds:
            return math.ceil(seconds / 60)
    raise InputError(f'the time of [slurm] must be whole minutes, "04:00:00" or "2-00:00:00", not {time!r}')


def _text(name: str, value: Any) -> str:
    """submitit quotes a value, but a line break would still end its #SBATCH comment and start a command."""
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
        if name in _OURS or not re.fullmatch(r"[a-z]\w+", name, re.ASCII):
            raise InputError(f"{name!r} is not a long option of sbatch that a study may set")
    return {name: x if x is True else _text(name, x) for name, x in flags.items() if x is not False}
