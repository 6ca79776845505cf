"""Stopping cleanly on Ctrl-C, on SIGTERM and at a wall-time limit."""

import math
import signal
import threading
import time
from typing import TYPE_CHECKING, Any

from jaxqmc.support.errors import positive

if TYPE_CHECKING:
    from jaxqmc.results.result import Result


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run.

    Attributes:
        result: What the run had measured. If it has a file, that holds the same and can be resumed.
    """

    result: "Result"


class Terminated(SystemExit):
    """SIGTERM stopped a run, after it was saved."""

    result: "Result"


class Stop:
    """Call it to learn whether to stop. As a context manager, it holds signals back until `deliver`."""

    def __init__(self, wall_time: float | None) -> None:
        self._deadline = time.monotonic() + (math.inf if wall_time is None else positive("wall_time", wall_time))
        self._previous: dict[int, Any] = {}
        self.signal: int | None = None

    def __call__(self) -> bool:
        return self.signal is not None or time.monotonic() > self._deadline

    def remaining(self) -> float | None:
        """The seconds left, as a `wall_time`."""
        return None if self._deadline == math.inf else max(1e-3, self._deadline - time.monotonic())

    def __enter__(self) -> "Stop":
        if threading.current_thread() is threading.main_thread():
            self._previous = {n: signal.signal(n, self._note) for n in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: object) -> None:
        # Launchers such as `timeout` pass one Ctrl-C on twice in quick succession.
        if self.signal is None:
            self.signal, self._noted = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() > self._noted + 0.2:
            raise KeyboardInterrupt

    def deliver(self, result: "Result") -> None:
        """Let a signal that was held back take effect, so that a loop over runs ends too."""
        if self.signal is None:
            return
        handler = self._previous[self.signal]
        if callable(handler) and handler is not signal.default_int_handler:
            handler(self.signal, None)
            return
        error = Interrupted() if self.signal == signal.SIGINT else Terminated(128 + self.signal)
        error.result = result
        raise error
