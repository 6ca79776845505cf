"""Throughput against the number of workers, and memory and file size against the length of a run.

Needs two idle cores. Each run is a `jaxqmc run` of its own. With --stand-ins it instead shows, on any machine,
whether the parent process keeps up with many workers.
"""

import argparse
import dataclasses
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from unittest import mock

import psutil
import stand_ins

from jaxqmc.record import Budget
from jaxqmc.runs.driver import CHECKPOINT_SECONDS, Driver
from jaxqmc.runs.workers import pool
from jaxqmc.runs.workers.stopping import Stop
from jaxqmc.storage import hdf5


def measure(size: int, workers: int, seconds: float) -> dict[str, float]:
    """The sweeps a second, the largest memory of all processes while measuring, and the size of the file."""
    with tempfile.TemporaryDirectory() as folder:
        path, output = Path(folder) / "run.h5", Path(folder) / "run.json"
        flags = f"--lattice square --size {size} --U 4 --t-down 0.15 --beta 4 --json"
        flags += f" --workers {workers} --seconds {seconds}"
        memory = []
        with output.open("w") as stream:
            job = psutil.Popen([sys.executable, "-m", "jaxqmc", "run", *flags.split(), "--out", path], stdout=stream)
            while job.poll() is None:
                with suppress(psutil.Error):
                    memory.append((time.monotonic(), sum(p.memory_info().rss for p in [job, *job.children()])))
                time.sleep(0.25)
        if job.returncode:
            raise subprocess.CalledProcessError(job.returncode, job.args)
        result = json.loads(output.read_text())
        wall = result["diagnostics"]["sampling_seconds"]
        return {
            "sweeps": result["sweeps"],
            "sweeps/s": result["sweeps"] / wall,
            "CPU/wall": result["sampling_cpu_seconds"] / wall,
            "memory MB": max(held for moment, held in memory if moment > memory[-1][0] - seconds) / 1e6,
            "file MB": path.stat().st_size / 1e6,
        }


def keeps_up(size: int, workers: int, seconds: float) -> bool:
    """Each stand-in holds the bins and the state of a real run, with all its bins full."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.h5"
        flags = f"--lattice square --size {size} --U 4 --t-down 0.15 --beta 4 --workers 1 --chains 1 --sweeps 256"
        command = [sys.executable, "-m", "jaxqmc", "run", *flags.split(), "--out", path]
        subprocess.run(command, check=True, capture_output=True)
        run = dataclasses.replace(stand_ins.widened(hdf5.read(path, states=True)[0], workers), budget=Budget(seconds))
        moments, write = [], hdf5.write

        def timed_write(*arguments: object) -> None:
            write(*arguments)
            moments.append(time.monotonic())

        with mock.patch.object(pool, "Worker", stand_ins.Forked), mock.patch.object(storage, "write", timed_write):
            pool.start(workers)
            start, cpu_start = time.monotonic(), time.process_time()
            result = Driver(run, {}, workers, path, Stop(None)).complete(progress=False)
            busy = (time.process_time() - cpu_start) / (time.monotonic() - start)
            pool.shut_down()
        megabytes = path.stat().st_size / 1e6
    waiting = result.sampling_cpu_seconds / (workers * seconds)
    gap = max(later - earlier for earlier, later in zip([start, *moments], moments, strict=False))
    print(f"{workers} stand-ins for {seconds:g} s: {len(moments)} checkpoints of {megabytes:.0f} MB")
    print(f"The parent used {busy:.0%} of a core (wanted: below 50%)")
    print(f"The workers waited for {waiting:.1%} of their time (wanted: below 2%)")
    print(f"The longest time between checkpoints was {gap:.0f} s (wanted: below {2 * CHECKPOINT_SECONDS:.0f})")
    return result.finished and busy < 0.5 and waiting < 0.02 and gap < 2 * CHECKPOINT_SECONDS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4, help="of the square lattice")
    parser.add_argument("--seconds", type=float, default=20, help="of the short runs")
    parser.add_argument("--stand-ins", type=int, metavar="W", help="so many sleeping workers, for 6 times the seconds")
    arguments = parser.parse_args()
    if arguments.stand_ins:
        return int(not keeps_up(arguments.size, arguments.stand_ins, 6 * arguments.seconds))
    measure(arguments.size, 1, 0.1)  # Fills the compilation cache.
    runs = []
    for workers, seconds in ((1, arguments.seconds), (2, arguments.seconds), (2, 10 * arguments.seconds)):
        runs.append(measure(arguments.size, workers, seconds))
        print(
            f"{workers} worker(s), {seconds:g} s:",
            ", ".join(f"{x:.5g} {name}" for name, x in runs[-1].items()),
            flush=True,
        )
    one, two, long = runs
    speedup = two["sweeps/s"] / one["sweeps/s"]
    memory, file = (long[name] / two[name] for name in ("memory MB", "file MB"))
    print(f"Two workers: {speedup:.2f} times the throughput of one (wanted: 1.8 or more)")
    print(f"Ten times as long: {memory:.2f} times the memory (wanted: below 1.1)")
    # The bins fill from half to all of their capacity between doublings, and the trace fills once.
    print(f"Ten times as long: {file:.2f} times the file (wanted: below 2.5)")
    return int(speedup < 1.8 or memory > 1.1 or file > 2.5)


if __name__ == "__main__":
    sys.exit(main())
