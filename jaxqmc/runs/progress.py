"""The progress bar: on standard error, or in a notebook's cell."""

import html
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from jaxqmc.runs.workers.job import Progress

Draw = Callable[[str, float | None], None]
"""It shows a description, and the share of the work that is done if that is known."""

_SECONDS_APART = 0.25
"""The bar is redrawn at most this often."""
_TITLE: ContextVar[str] = ContextVar("title", default="")


@contextmanager
def titled(title: str) -> Iterator[None]:
    """Begin the description of every bar in this block with `title`, which tells the runs of a scan apart."""
    token = _TITLE.set(f"{title}, ")
    try:
        yield
    finally:
        _TITLE.reset(token)


@contextmanager
def progress_bar(wanted: bool | None, bounded: bool) -> Iterator[Callable[[Progress], None]]:
    """A function that shows a group's progress. By default there is a bar only on a terminal and in a notebook."""
    cell = _notebook_cell()
    watched = cell is not None or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda _: None
        return
    latest: dict[int, Progress] = {}
    with _on_terminal() if cell is None else _in_notebook(cell) as draw:

        def show(news: Progress) -> None:
            latest[news.group] = news
            if warm := [group for group in latest.values() if group.warm]:
                spent = min(group.spent for group in latest.values()) if bounded else None
                draw(f"{_TITLE.get()}measuring: {sum(group.sweeps for group in warm)} sweeps", spent)
            else:
                draw(f"{_TITLE.get()}warming up: {news.sweeps} sweeps", None)

        draw(f"{_TITLE.get()}compiling", None)
        yield show


def _notebook_cell() -> int | None:
    """The number of the cell that a Jupyter kernel is running, or None outside such a kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return int(shell.execution_count) if shell and getattr(shell, "kernel", None) else None


@contextmanager
def _on_terminal() -> Iterator[Draw]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, force_jupyter=False, force_terminal=True),
        transient=True,
        refresh_per_second=1 / _SECONDS_APART,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task("", total=None)
    with bar:
        yield lambda text, done: bar.update(task, description=text, total=None if done is None else 1, completed=done)


@contextmanager
def _in_notebook(cell: int) -> Iterator[Draw]:
    """Draw with HTML's own element, since a widget would need an extension of the notebook."""
    output, start, drawn_at = _output_of(cell), time.monotonic(), -math.inf

    def draw(text: str, done: float | None) -> None:
        nonlocal drawn_at
        if (now := time.monotonic()) > drawn_at + _SECONDS_APART:
            drawn_at, text = now, f"{text} ({now - start:.0f} s)"
            value = "" if done is None else f' value="{min(done, 1):.3f}"'
            output.update(
                {"text/html": f"<progress{value}></progress> {html.escape(text)}", "text/plain": text}, raw=True
            )

    try:
        yield draw
    finally:
        output.update({"text/plain": ""}, raw=True)


@lru_cache(maxsize=1)
def _output_of(cell: int) -> Any:
    """An output that can be redrawn. The runs of one cell share it, since each would leave an empty line behind."""
    from IPython.display import display

    return display({"text/plain": ""}, raw=True, display_id=True)
