"""The time that `jaxqmc fit` takes, from start to exit, for 100 rows and for ten times as many.

    python benchmarks/scaling_speed.py

Each fit is a new process with no compilation cache, and includes the default bootstrap.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scaling_coverage import PAPER_SIZES, synthetic


def measure(rows: int, folder: str) -> float:
    data = synthetic(np.random.default_rng(0), PAPER_SIZES, 0.01, 0.0, rows // len(PAPER_SIZES))
    table = Path(folder) / f"{rows}.dat"
    np.savetxt(table, np.column_stack([data.size, data.x, data.y, data.error]))
    command = [str(Path(sys.executable).with_name("jaxqmc")), "fit", str(table), "--json"]
    start, start_cpu = time.perf_counter(), _cpu_seconds()
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
    wall = time.perf_counter() - start
    print(f"{rows:6} rows: {wall:5.1f} s, {_cpu_seconds() - start_cpu:5.1f} CPU s", flush=True)
    return wall


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        small, large = (measure(rows, folder) for rows in (100, 1000))
    print(f"ten times the rows take {large / small:.1f} times as long")
