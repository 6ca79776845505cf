"""Worker processes, as a rule single-threaded, kept between runs so that they compile once.

They are fresh interpreters that never import the user's main module, so notebooks and scripts without a
`__main__` guard work.
"""

import atexit
import dataclasses
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import Any

import cloudpickle

from jaxqmc.runs.resources import SINGLE_THREADED
from jaxqmc.runs.workers.job import Job, Message, WorkerFailure
from jaxqmc.support.errors import InputError

_IDLE_SECONDS = 300
"""Workers without a job end after this time, to free their memory."""
_BOOTSTRAP = """\
import signal, sys
for name in ("SIGINT", "SIGUSR1", "SIGUSR2"):
    signal.signal(getattr(signal, name), signal.SIG_IGN)
sys.path[:] = sys.argv[3:]
from jaxqmc.runs.workers.worker import serve
serve(int(sys.argv[1]), int(sys.argv[2]))
"""


class Worker:
    threads = 1
    """The number of XLA's threads. BLAS has one in any case, since its threads would compete with those."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = threads
        self.connection, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOTSTRAP, str(theirs.fileno()), str(os.getpid()), *_path()],
                pass_fds=[theirs.fileno()],
                env=os.environ | SINGLE_THREADED | {"JAX_PLATFORMS": "cpu", "PJRT_NPROC": str(threads)},
                stdin=subprocess.DEVNULL,
                stdout=2,
            )

    def send(self, request: object) -> None:
        with suppress(OSError):  # A death is noticed when reading.
            self.connection.send(request)

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.connection.close()

    def cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(2)
        self.close()
        code = self.process.returncode
        hint = ", perhaps for lack of memory" if code == -signal.SIGKILL else ""
        return f"exit status {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}{hint}"


_idle: list[Worker] = []
_guard = threading.RLock()
_timer: threading.Timer | None = None


def start(count: int) -> None:
    """Have `count` workers ready, or on their way."""
    _release(_take(count))


def shut_down() -> None:
    """End the idle workers."""
    with _guard:
        while _idle:
            _idle.pop().close()


def run(jobs: list[Job], stopping: Callable[[], bool], threads: int = 1) -> Iterator[Message | None]:
    """The messages of all jobs, each in a worker of its own, with None whenever they are quiet."""
    functions = pickled(jobs[0].functions)
    busy = dict(zip(_take(len(jobs), threads), jobs, strict=True))
    heard: set[Worker] = set()
    told = False
    try:
        for worker, job in busy.items():
            worker.send((_path(), pickle.dumps(dataclasses.replace(job, functions={})), functions))
        while busy:
            if not told and stopping():
                told = True
                for worker in list(busy):
                    if worker in heard or worker.connection.poll():
                        worker.send(None)
                    else:  # Still compiling, with nothing to lose.
                        worker.close()
                        del busy[worker]
            ready = wait([worker.connection for worker in busy], 0.1)
            for worker in [worker for worker in busy if worker.connection in ready]:
                heard.add(worker)
                try:
                    message = worker.connection.recv()
                except (EOFError, OSError):
                    yield WorkerFailure(list(busy.pop(worker).groups), worker.cause_of_death())
                    continue
                if message is None or isinstance(message, InputError):
                    del busy[worker]
                    _release([worker])
                if isinstance(message, InputError):
                    raise message
                yield message
            if not ready:
                yield None
    finally:
        for worker in busy:
            worker.close()


def pickled(functions: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(dict(functions)))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"the functions cannot be sent to worker processes ({error}): use workers=1") from None


def _path() -> list[str]:
    return [os.path.abspath(entry) for entry in sys.path]  # noqa: PTH100


def _take(count: int, threads: int = 1) -> list[Worker]:
    with _guard:
        for worker in [worker for worker in _idle if worker.process.poll() is not None or worker.threads != threads]:
            _idle.remove(worker)
            worker.close()
        return [_idle.pop(0) if _idle else Worker(threads) for _ in range(count)]


def _release(workers: list[Worker]) -> None:
    global _timer
    with _guard:
        _idle[:0] = workers
        if _timer:
            _timer.cancel()
        _timer = threading.Timer(_IDLE_SECONDS, shut_down)
        _timer.daemon = True
        _timer.start()


atexit.register(shut_down)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
