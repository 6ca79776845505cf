"""The command in a process that is forked, as its workers are, after the imports. It can be started a hundred times."""

import multiprocessing
import os
from contextlib import contextmanager
from unittest import mock

import toy

from jaxqmc import methods
from jaxqmc.cli import main
from jaxqmc.runs import driver
from jaxqmc.runs.workers import pool, worker


class Process:
    """As much of `subprocess.Popen` as the pool and the tests use."""

    def __init__(self, context, target, *arguments):
        self._child = context.Process(target=target, args=arguments)
        self._child.start()
        self.pid, self.kill, self.wait = self._child.pid, self._child.kill, self._child.join

    def poll(self):
        return self._child.exitcode

    returncode = property(poll)


def _worker(_, pass_fds, **__):
    return Process(multiprocessing.get_context("fork"), worker.serve, *pass_fds, os.getpid())


def _run(words):
    os.setsid()
    methods.SAMPLERS["toy"], driver.CHECKPOINT_SECONDS = toy.SAMPLER, 0.05
    with mock.patch.object(pool.subprocess, "Popen", _worker):
        main(words)


@contextmanager
def command(*words):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "jaxqmc.cli", "jaxqmc.runs.chains.walker", "jaxqmc.lctaux.method"])
    process = Process(context, _run, list(map(str, words)))
    try:
        yield process
    finally:
        process.kill()
        process.wait()
