"""The main loop of a worker process."""

import importlib
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from multiprocessing.connection import Connection

from jaxqmc.runs.workers.job import Message, Snapshot, WorkerFailure, work
from jaxqmc.support.errors import InputError

# Equal functions stay the same objects from job to job, so JAX does not trace them again.
_functions = lru_cache(maxsize=4)(pickle.loads)


def serve(descriptor: int, parent: int) -> None:
    """Run the jobs that arrive. Each is answered by its messages and then None, or by an `InputError`."""
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    importlib.import_module("jaxqmc.runs.chains.walker")  # JAX loads while the parent is still checking the input.

    connection = Connection(descriptor)
    try:
        while True:
            if (request := connection.recv()) is not None:
                _answer(connection, *request)
    except (EOFError, ConnectionError):
        os._exit(0)


def _answer(connection: Connection, path: list[str], job_bytes: bytes, function_bytes: bytes) -> None:
    # A queue sends SIGTERM to every process of a job: hand in the chains before leaving.
    terminated = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: terminated.set())
    sys.path[:] = path
    job = pickle.loads(job_bytes)
    del job_bytes
    try:
        job.functions = _functions(function_bytes)
        relay(work(job, lambda: terminated.is_set() or connection.poll()), connection.send)
    except InputError as error:
        connection.send(error)
        return
    except ConnectionError:
        raise
    except Exception:
        connection.send(WorkerFailure(list(job.groups), traceback.format_exc().strip()))
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if terminated.is_set():
        signal.raise_signal(signal.SIGTERM)
    connection.send(None)


def relay(messages: Iterable[Message], send: Callable[[Message], None]) -> None:
    """Send from another thread, so that sampling never waits for a busy parent. What is out of date is dropped."""
    latest: Future[None] | None = None
    snapshot: Future[None] | None = None
    milestone = False
    with ThreadPoolExecutor(1) as sender:
        for message in messages:
            if isinstance(message, Snapshot):
                superseded = snapshot is not None and snapshot.cancel()
                milestone = message.milestone or (superseded and milestone)
                latest = snapshot = sender.submit(send, message._replace(milestone=milestone))
            elif latest is None or latest.done():
                latest = sender.submit(send, message)
    if snapshot:
        snapshot.result()


def _follow(parent: int) -> None:
    """Die with the parent, even in the middle of compiling."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
