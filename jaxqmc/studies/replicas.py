"""Merging the replicas of a point, which are independent runs of the same model, so that they show as one."""

from collections.abc import Sequence
from pathlib import Path

from jaxqmc.results import Result, load, merge
from jaxqmc.studies.names import first_replica
from jaxqmc.studies.points import Status
from jaxqmc.support.errors import InputError


def _by_point(paths: Sequence[Path]) -> list[list[int]]:
    """Group the indices of `paths` by point. A file that is given twice appears in two groups."""
    points: dict[tuple[Path, int], list[int]] = {}
    seen: dict[Path, int] = {}
    for index, path in enumerate(paths):
        seen[path] = seen.get(path, 0) + 1
        points.setdefault((first_replica(path), seen[path]), []).append(index)
    return list(points.values())


def _merged(results: list[Result]) -> Result:
    return results[0] if len(results) == 1 else merge(results)


def load_points(names: Sequence[str]) -> list[tuple[str, Result]]:
    """Load these files, and return each point's merged result with the shortest name among its files."""
    results = [load(name) for name in names]
    places = _by_point([Path(name) for name in names])
    return [(min((names[i] for i in point), key=len), _merged([results[i] for i in point])) for point in places]


def joined(statuses: Sequence[Status]) -> list[Status]:
    """Combine the statuses of all replicas into one status for each point."""
    return [_join([statuses[i] for i in point]) for point in _by_point([status.path for status in statuses])]


def _join(parts: list[Status]) -> Status:
    if len(parts) == 1:
        return parts[0]
    states = {part.state for part in parts}
    usual = parts[0].state if len(states) == 1 else "unfinished"
    state = next((state for state in ("failed", "running", "queued") if state in states), usual)
    cause = "; ".join(f"replica {number}: {part.cause}" for number, part in enumerate(parts, 1) if part.cause)
    results = [part.result for part in parts if part.result]
    try:
        return Status(parts[0].path, state, _merged(results) if results else None, cause)
    except InputError as error:
        return Status(parts[0].path, "failed", cause=f"its replicas do not merge: {error}")
