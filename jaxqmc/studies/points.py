"""How far a point has come, and carrying it on."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxqmc import methods
from jaxqmc.results import Result, load, queries
from jaxqmc.runs.api import simulate_beside
from jaxqmc.runs.planning import SamplingRequest
from jaxqmc.sampling.settings import Settings
from jaxqmc.studies.grid import Point
from jaxqmc.support.errors import InputError
from jaxqmc.support.files import is_locked


class Status(NamedTuple):
    """How far one point of a study has come.

    Attributes:
        path: The point's result file.
        state: One of "new", "queued", "running", "unfinished", "finished" or "failed".
        result: What its file holds so far, or None.
        cause: Why it failed, or where to look if its Slurm job ended early.
    """

    path: Path
    state: str
    result: Result | None = None
    cause: str = ""


def inspect(point: Point) -> Status:
    """Whether the point's file meets the budget that the study asks for now."""
    locked = is_locked(point.path)
    if not point.path.exists():
        return Status(point.path, "running" if locked else "new")
    try:
        result = load(point.path)
        point.request.check_same(result, point.path)
    except InputError as error:
        return Status(point.path, "failed", cause=str(error))
    wanted = point.request.run()
    done = queries.meets(result, wanted.budget, wanted.entropy) and not point.request.supersedes(result)
    return Status(point.path, "running" if locked else "finished" if done else "unfinished", result)


def check_resources(point: Point) -> None:
    """Refuse a point that cannot run on this machine."""
    try:
        point.request.check_resources()
    except InputError as error:
        raise InputError(f"{point.path.stem}: {error}") from None


def sharing_code(points: Sequence[Point]) -> list[Point]:
    """The same points, set up so that those on one lattice need as few compilations as possible."""
    kinds: dict[tuple[str, str], dict[Path, Settings]] = {}
    for point in points:
        if isinstance(request := point.request, SamplingRequest) and not request.run().searching:
            # A point that cannot run says so when its turn comes.
            with suppress(InputError):
                kinds.setdefault((request.method, request.kind()), {})[point.path] = request.settings()
    beside: dict[Path, Settings] = {}
    for (method, _), each in kinds.items():
        beside |= dict(zip(each, methods.named(method).sharing_code(list(each.values())), strict=True))
    return [replace(point, request=replace(point.request, beside=beside.get(point.path))) for point in points]


def advance(point: Point, **keywords: Any) -> Result:
    """Start the point, or continue its file up to the budget. The keywords replace its options."""
    options = point.request.options.keywords() | keywords | {"out": point.path, "resume": True}
    return simulate_beside(point.request.beside, point.request.problem.model, **options)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create the folder {folder}: {error.strerror}") from None


def failures(statuses: list[Status]) -> str:
    """A report of the points that failed, or nothing if none did."""
    lines = [f"{status.path.stem}: {status.cause}" for status in statuses if status.state == "failed"]
    heading = f"{len(lines)} of {len(statuses)} points failed; the others are kept:"
    return "\n  ".join([heading, *lines]) if lines else ""
