"""The progress bar, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxqmc.runs.workers.job import Progress


@contextmanager
def progress_bar(wanted: bool | None, bounded: bool) -> Iterator[Callable[[Progress], None]]:
    """A function that shows a group's progress. By default there is a bar only on a terminal."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (terminal if wanted is None else wanted):
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    latest: dict[int, Progress] = {}
    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True, force_jupyter=False, force_terminal=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task("compiling", total=None)

    def show(news: Progress) -> None:
        latest[news.group] = news
        if not any(group.warm for group in latest.values()):
            bar.update(task, description=f"warming up: {news.sweeps} sweeps")
            return
        sweeps = sum(group.sweeps for group in latest.values() if group.warm)
        spent = min(group.spent for group in latest.values())
        bar.update(task, description=f"measuring: {sweeps} sweeps", total=1 if bounded else None, completed=spent)

    with bar:
        yield show
