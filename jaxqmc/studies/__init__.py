"""Studies: a grid of runs, described by a TOML file or by keywords, on this machine or on Slurm."""

from typing import Any

from jaxqmc.results import Result
from jaxqmc.runs import RunError
from jaxqmc.studies import local, slurm
from jaxqmc.studies.grid import read_study
from jaxqmc.studies.points import Status, failures
from jaxqmc.studies.reading import Source, gather
from jaxqmc.studies.replicas import joined
from jaxqmc.studies.searching import procedure
from jaxqmc.studies.searching.outcome import Search

__all__ = ["Status", "scan", "search", "status", "submit"]


def scan(study: Source = None, /, *, progress: bool | None = None, **keys: Any) -> list[Result]:
    """Run a grid of simulations on this machine: one point after another, or on an accelerator many at a time.

    Each point has a file in the folder `out`. Finished points are skipped and unfinished ones are resumed, so it is
    always safe to call this again. Every point is checked before the first one runs.

    Args:
        study: The path of a TOML file, or a dictionary with the same keys. It may be left out if the keywords
            describe the whole study.
        progress: Whether to show a progress bar. By default there is one on a terminal and in a notebook.
        **keys: Keys of the study, which add to those of `study` or override them. Required are `lattice`, `size`,
            `U`, one of `beta`, `temperature` and `projection`, and, unless the study is a file, `out`. Optional are
            `boundary`, `set`, `t_up`, `t_down`, `replicas` (the number of independent runs of each point), and
            options of `simulate` such as `method`, `seconds`, `sweeps` and `seed`. A list of values for a parameter
            makes an axis of the grid. docs/reference/studies.md lists all the keys.

    Returns:
        The result of each point, in the order of the grid, with its replicas merged. A point without a file is
        left out, as when `wall_time` ran out before it started.

    Raises:
        InputError: If the study or any of its points is not valid. Nothing has run then.
        RunError: If points fail. The others still run and are saved first, and the message lists the causes.

    Example:
        >>> import jaxqmc
        >>> results = jaxqmc.scan(lattice="chain", size=4, U=[0, 4], beta=2.0, method="exact", out="rings")
        >>> [result.problem.model.U for result in results]
        [0.0, 4.0]
        >>> round(results[0]["double_occupancy"].mean, 3)
        0.25
    """
    statuses = joined(list(local.run(read_study(study, keys), progress)))
    if report := failures(statuses):
        raise RunError(report)
    return [status.result for status in statuses if status.result]


def search(
    study: Source = None,
    /,
    *,
    observable: str | None = None,
    steps: int = procedure.STEPS,
    tolerance: float | None = None,
    progress: bool | None = None,
    **keys: Any,
) -> Search:
    """Locate a phase transition, by finding where the Binder ratios of consecutive lattice sizes cross.

    Every size is run on this machine at the given values of one parameter, with derivatives. The search then adds
    points where the curves should cross, until only the statistical noise limits each crossing. If it is called
    again, the search takes up the files in `out`. The errors do not include the drift of the crossings with size.

    Args:
        study: A study as for `scan`. It must have at least two sizes, and a range such as `temperature=[0.1, 0.2]`
            for exactly one of `U`, `temperature`, `beta`, `t_up`, `t_down` and the lattice's parameters in `set`.
        observable: The Binder ratio or correlation ratio whose curves cross. By default it is "binder", or
            "binder_cdw" for U < 0.
        steps: The largest number of points to add.
        tolerance: If given, points are added until the error of each crossing is also within this.
        progress: Whether to show a progress bar. By default there is one on a terminal and in a notebook.
        **keys: Keys of the study, which add to those of `study` or override them.

    Returns:
        An object with the `crossings` of each two consecutive sizes, the `points` that were run, their `results`,
        `warnings`, whether the search has `finished`, and `to_dict()`. Each crossing has its `sizes`, and estimates
        of its position `point`, of the ratio's `value` and two `slopes` there, and of the exponent `nu`. An
        estimate that the data do not resolve is None.

    Raises:
        InputError: If the study is not valid, has a `slurm` table, or lacks several sizes or a single range.
        RunError: If a run fails.

    Example:
        Two tiny rings show the call, although their crossing is not a phase transition.

        >>> import jaxqmc
        >>> study = {"lattice": "chain", "size": [2, 4], "U": [2, 4], "t_down": 0.15, "projection": 20}
        >>> found = jaxqmc.search(study, method="exact", out="crossing")
        >>> crossing = found.crossings[0]
        >>> crossing.sizes, round(crossing.point.mean, 2)
        ((2, 4), 2.93)
    """
    return procedure.run(gather(study, keys), observable, steps, tolerance, progress)


def status(study: Source = None, /, **keys: Any) -> list[Status]:
    """Report how far each point of a study has come. This runs no simulation and changes no result.

    Args:
        study: The path of a TOML file, or a dictionary, as for `jaxqmc.scan`.
        **keys: Keys of the study, which add to those of `study` or override them.

    Returns:
        A `Status` for each point, in the order of the grid, with its `path`, `state`, `result` and `cause`. The
        state is "new", "queued", "running", "unfinished", "finished" or "failed". Replicas count as one point.

    Raises:
        InputError: If the study or any of its points is not valid.
        RunError: If points were submitted to Slurm, and `squeue` fails.

    Example:
        >>> import jaxqmc
        >>> from jaxqmc import studies
        >>> study = {"lattice": "chain", "size": 4, "beta": 2.0, "method": "exact", "out": "started"}
        >>> results = jaxqmc.scan(study, U=2)
        >>> [point.state for point in studies.status(study, U=[2, 4])]
        ['finished', 'new']
    """
    return joined(slurm.survey(read_study(study, keys)))


def submit(study: Source = None, /, **keys: Any) -> list[Status]:
    """Submit the points of a study to Slurm as a job array, and return without waiting for them.

    Points that are finished, queued or running are not submitted again, nor are those whose file is damaged or holds
    another run. A job saves and requeues itself before its time limit. This needs the extra `jaxqmc[slurm]`.

    Args:
        study: The path of a TOML file, or a dictionary, as for `jaxqmc.scan`. Its table `slurm` describes each job,
            with keys such as `time`, `partition` and `cpus_per_task`. docs/reference/clusters.md lists them all.
        **keys: Keys of the study, which add to those of `study` or override them.

    Returns:
        A `Status` for each point, as from `status`. Those that were submitted have the state "queued".

    Raises:
        InputError: If the study or its `slurm` table is not valid, or if submitit or Slurm is not installed.
        RunError: If Slurm refuses the jobs, or `squeue` fails.

    Example:
        `status` checks the points first, and submits nothing. The last line needs a cluster.

        >>> from jaxqmc import studies
        >>> study = {"lattice": "square", "size": [4, 6], "U": 4, "beta": 8, "seconds": 3600, "out": "squares"}
        >>> [point.state for point in studies.status(study)]
        ['new', 'new']
        >>> points = studies.submit(study, slurm={"time": "04:00:00", "cpus_per_task": 16})  # doctest: +SKIP
    """
    return joined(slurm.submit(read_study(study, keys)))
