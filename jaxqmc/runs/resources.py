"""The cores, devices and memory that this process may use, and how a run is fitted to them."""

import importlib.util
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from jaxqmc.models.problem import Problem
from jaxqmc.sampling.settings import Settings
from jaxqmc.statistics.accumulator import Accumulator
from jaxqmc.support.errors import InputError

if TYPE_CHECKING:
    from jaxqmc.sampling.contract import Method

SINGLE_THREADED = dict.fromkeys(
    ("PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
    "1",
)
"""The environment in which XLA and BLAS each start one thread. The system still chooses the core."""

DEVICES = ("cpu", "gpu", "tpu")

_wanted: ContextVar[str | None] = ContextVar("device", default=None)
_WORKER_BYTES = 500 * 2**20
"""The memory of a worker process with JAX loaded, before it has any chains."""
_CHAINS_PER_DEVICE = 1024
"""The default number of chains of a small lattice on an accelerator, if they fit."""
_TRACE_BYTES = 2**17
"""The memory on the host for the latest single sweeps of one of many chains, with the copies made to analyse them."""
_THREADED_SITES = 400
"""From this many sites on, the matrices are large enough for one chain to gain from several threads."""
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_LIST = Path("/proc/self/cgroup")


def may_have_accelerators() -> bool:
    """Whether JAX has a plug-in for any, found out without importing it."""
    return any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu"))


def accelerators() -> list[Any]:
    """The local GPUs or TPUs, unless the CPU was asked for.

    JAX calls the platforms of CUDA and ROCm "gpu". Those of other plug-ins, such as Apple's, may lack float64 or
    linear algebra, and count only if a GPU was asked for.
    """
    if _wanted.get() == "cpu" or not may_have_accelerators():
        return []
    import jax

    platform = jax.default_backend()
    taken = platform != "cpu" and (platform in DEVICES or _wanted.get() == "gpu")
    return list(jax.local_devices()) if taken else []


def cpu_is_barred() -> bool:
    """Whether chains are to run on the CPU, but JAX_PLATFORMS keeps this process from using it. A worker can."""
    jax = sys.modules.get("jax")
    platforms = jax.config.values["jax_platforms"] if jax else os.environ.get("JAX_PLATFORMS")
    return bool(platforms) and "cpu" not in str(platforms).split(",") and not accelerators()


def device() -> str:
    """The kind of device on which chains would now run."""
    found = accelerators()
    return "cpu" if not found else found[0].platform if found[0].platform in DEVICES else "gpu"


@contextmanager
def using(wanted: str | None, workers: int | None) -> Iterator[None]:
    """Run on this kind of device. By default several workers mean the CPU, and otherwise an accelerator is taken."""
    several = (workers or 1) > 1
    if several and (os.name != "posix" or wanted not in (None, "cpu")):
        raise InputError("on an accelerator, and on Windows, one process runs all chains: leave out workers")
    token = _wanted.set("cpu" if several else wanted or _wanted.get())
    try:
        if wanted not in (None, device()):
            raise InputError(
                f"JAX finds no {wanted} here, but a {device()}: install JAX's plug-in for it, or choose another device"
            )
        yield
    finally:
        _wanted.reset(token)


def batch(method: "Method[Any]", problem: Problem, chains: int) -> int:
    """The most chains to vmap."""
    return chains if any(x.platform != "cpu" for x in accelerators()) else method.batch(problem)


def cores() -> int:
    """The cores allowed by the affinity mask and by a container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in files for word in (folder / name).read_text().split())
                count = min(count, math.ceil(quota / period)) if quota > 0 else count
    return count


def free_memory() -> int:
    """The bytes available on the machine, or under the limit of a container or a queued job."""
    free = psutil.virtual_memory().available
    for folder in _cgroups("memory"):
        for limit, used in (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss")):
            with suppress(OSError, ValueError):
                usage = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                free = min(free, int((folder / limit).read_text()) - int(usage.get(used, 0)))
    return int(free)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of its ancestors."""
    with suppress(OSError):
        for line in _CGROUP_LIST.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                path = Path(name.lstrip("/"))
                yield from (_CGROUP_ROOT / controllers / part for part in (path, *path.parents))


def require(size: float, purpose: str, free: float | None = None) -> None:
    free = free_memory() if free is None else free
    if size > max(0, free):
        raise InputError(
            f"not enough memory for {purpose}: {size / 1e9:.3g} GB needed and {free / 1e9:.3g} GB free. "
            "Use fewer workers or chains, a smaller lattice or a shorter imaginary time"
        )


def room_for_chains() -> int:
    """The bytes that chains may take: those of all the accelerators, or else the free memory of the machine."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", 0) for device in accelerators()]
    return len(limits) * min(limits) if limits and all(limits) else free_memory()


def require_for_chains(size: float, purpose: str) -> None:
    require(size, purpose, room_for_chains())


def accumulator_bytes(sample_bytes: int, chains: int) -> int:
    """The bins of a run, with the copies made to save and analyse them."""
    return 6 * Accumulator.sized(sample_bytes, chains).bins.capacity * sample_bytes * chains


def default_workers() -> int:
    if os.name != "posix" or accelerators():
        return 1
    return max(1, min(cores(), free_memory() // (2 * _WORKER_BYTES)))


def threads(problem: Problem, wanted: int | None, workers: int) -> int:
    """The threads of each worker. On a large lattice they use the cores that a few chains would leave idle."""
    if problem.model.lattice.n_sites < _THREADED_SITES or os.name != "posix" or accelerators():
        return 1
    return max(1, min(wanted or cores(), cores()) // workers)


def _useful_chains(n_sites: int) -> int:
    """About as many chains as keep one accelerator busy. More would only add their warm-up."""
    return max(16, min(_CHAINS_PER_DEVICE, _CHAINS_PER_DEVICE * 64**2 // n_sites**2))


def plan(
    method: "Method[Any]", problem: Problem, settings: Settings, workers: int | None, chains: int | None
) -> tuple[int, int]:
    """The numbers of workers and chains. What the user left open shrinks until the run fits in memory."""
    lattice = problem.model.lattice
    n = lattice.n_sites
    pairs = n * lattice.orbitals * (2 ** len(lattice.shape) if lattice.has_cell and not lattice.periodic else 1)
    chain_bytes, free = method.memory(problem, settings), free_memory()

    devices = len(accelerators())

    def needed(workers: int, chains: int) -> int:
        """The bytes on the host. Of chains on an accelerator it holds only the measurements."""
        processes = workers * _WORKER_BYTES if workers > 1 else 0
        return (
            processes + chains * (_TRACE_BYTES if devices else chain_bytes) + accumulator_bytes(6 * 8 * pairs, chains)
        )

    if devices:
        fitting = room_for_chains() // devices // max(1, 4 * chain_bytes)
        most = int(math.log2(max(1, min(_useful_chains(n), fitting))))
        choices = [(1, chains or devices * 2**power) for power in range(most, -1, -1)]
        require_for_chains(math.ceil(choices[0][1] / devices) * devices * chain_bytes, "the chains on the devices")
    else:
        counts = [workers] if workers else range(default_workers(), 0, -1)
        choices = [(w, chains or w * b) for w in counts for b in (method.batch(problem), 1)]
    choices = [(min(w, c), c) for w, c in choices]
    choice = next((choice for choice in choices if needed(*choice) <= free), choices[-1])
    require(needed(*choice), f"{choice[1]} chain(s) of {n} sites", free)
    return choice
