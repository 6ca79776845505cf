"""`analyse`: a full result from the sweeps of a user's own loop."""

import hashlib
import math
from typing import Any

import jax
import numpy as np

from jaxqmc import methods, summary
from jaxqmc.derivatives import slopes
from jaxqmc.models.ensemble import problem_of, with_times
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.problem import Problem
from jaxqmc.own_loop import Reported, fingerprint
from jaxqmc.record import Budget, Group, Run, Warmup
from jaxqmc.results.result import Result
from jaxqmc.run_warnings import RunWarning, WarningKind
from jaxqmc.runs.driver import LOG
from jaxqmc.sampling.points import checked_at, point_of
from jaxqmc.sampling.samples import Info, Kind, Sample, named
from jaxqmc.sampling.settings import Fixed
from jaxqmc.statistics.accumulator import Accumulator, scalars_of
from jaxqmc.support.errors import InputError, concrete, whole

_CLOSE = 1e-6
"""Two values of a parameter count as the same within this share, since one may have been in single precision."""
_FIRST_SWEEPS = 8
"""A chain is recognised by so many of its first sweeps, so that no merge counts it twice."""


def analyse(
    model: Hubbard,
    info: Info,
    *,
    beta: float | None = None,
    temperature: float | None = None,
    projection: float | None = None,
    method: str | None = None,
    warmup: int = 0,
) -> Result:
    """Turn the sweeps of your own loop into a result, with the controls, error bars and warnings of `simulate`.

    This runs on the host. The result can be saved, merged and reweighted, but not resumed.

    Args:
        model: The model that was given to `prepare`. What `with_parameters` has changed is taken from the sweeps.
        info: The `info` of `lctaux.step` or `ctint.step`, stacked over the sweeps and over any chains, in either order.
        beta: The inverse temperature. It may be left out, since each sweep reports it. If given, it is checked.
        temperature: The temperature, in place of `beta`.
        projection: The projection, in place of `beta`.
        method: "lctaux" or "ctint". It too may be left out.
        warmup: The number of first sweeps to discard, unless you have done so.

    Returns:
        The estimate of each observable, with any warnings. Those are also logged. It warns of sweeps that were
        invalid, and of first sweeps that differ from the later ones.

    Raises:
        InputError: If `info` is not from one point of this model, if two chains are the same, or if a sample is not
            finite.

    Example:
        >>> import jax, jaxqmc
        >>> from jaxqmc import lctaux
        >>> model = jaxqmc.Hubbard(jaxqmc.chain(4), U=4.0, t_down=0.15)
        >>> with jax.enable_x64(True):
        ...     params, keys = lctaux.prepare(model, beta=2.0), jax.random.split(jax.random.key(0), 500)
        ...     _, info = jax.lax.scan(lambda state, key: lctaux.step(params, key, state), lctaux.init(params), keys)
        >>> energy = jaxqmc.analyse(model, info, beta=2.0, warmup=50)["energy"]
        >>> exact = jaxqmc.simulate(model, beta=2.0, method="exact")["energy"]
        >>> abs(energy.mean - exact.mean) < 4 * energy.error < 0.05
        True
    """
    info = _by_sweep_and_chain(info, whole("warmup", warmup, 0))
    reported = Reported.of({str(name): x for name, x in info.samples.items()})
    samples, name = reported.samples, _method(reported, method)
    problem = _problem(model, reported, beta, temperature, projection)
    if bad := sorted({key.name for key, x in samples.items() if not np.isfinite(x).all()}):
        raise InputError(
            f"some samples of {bad[0]} are not finite: a parameter was outside its range, or rounding errors grew "
            "without bound. Look at info.drift"
        )
    options, streams = _options(reported, info), _streams(samples)
    sample_bytes = sum(8 * math.prod(x.shape[2:]) for x in samples.values())
    accumulator = Accumulator.sized(sample_bytes, len(streams))
    accumulator.add(samples, info.order, info.term_orders, info.terms)
    settings = methods.named(name).settings(problem, options)
    before = int(reported.chain["sweeps"][0].min())
    group = Group(streams, options, settings, Warmup(before, before, done=True), accumulator=accumulator)
    group.drift = float(np.nanmax(info.drift, initial=0))
    functions = sorted(named(samples, Kind.FUNCTION))
    run = Run(problem, name, [int(streams[0, 0])], Budget(sweeps=len(info.order)), functions, [group])
    run.incidents = _invalid_sweeps(name, info, methods.named(name).tolerance(settings)) + _cold_start(run)
    result = Result(run)
    for warning in result.warnings:
        LOG.warning("%s", warning)
    return result


def _by_sweep_and_chain(info: Any, warmup: int) -> Info:
    """NumPy arrays with the leading axes (sweeps, chains), without the warm-up."""
    if not isinstance(info, Info) or "sweeps" not in Reported.of(info.samples).chain:  # type: ignore[arg-type]
        raise InputError("info must be the second result of lctaux.step or ctint.step, stacked over the sweeps")
    advice = "Analyse it after the transformation, or use jaxqmc.expectation"
    info = jax.tree.map(lambda x: np.asarray(concrete("info", x, advice)), info)
    if info.order.ndim not in (1, 2):
        raise InputError(f"info must have the axes (sweeps, chains), not the shape {info.order.shape}")
    info = jax.tree.map(lambda x: x[:, None], info) if info.order.ndim == 1 else info
    rising = [(np.diff(Reported.of(info.samples).chain["sweeps"], axis=axis) > 0).all() for axis in (0, 1)]
    if not rising[0] or len(info.order) == 1:
        info = jax.tree.map(lambda x: x.swapaxes(0, 1), info)
        if not rising[1]:
            raise InputError("the sweeps in info do not follow each other: pass each the state that the last returned")
    if len(info.order) < warmup + 2:
        raise InputError(f"info has {len(info.order)} sweeps, which leaves too few after a warm-up of {warmup}")
    return jax.tree.map(lambda x: x[warmup:], info)


def _method(reported: Reported, given: str | None) -> str:
    name = next(name for name in methods.SAMPLERS if reported.options.keys() <= methods.options_of(name).keys())
    name = methods.SIGNED if Sample("sign") in reported.samples else name
    if given is not None and methods.checked("method", given) != methods.public_name(name):
        raise InputError(f"these sweeps were made by {methods.public_name(name)}, not by {given}")
    return name


def _problem(
    model: Hubbard, reported: Reported, beta: float | None, temperature: float | None, projection: float | None
) -> Problem:
    """The problem that the sweeps were made for. What the user says of it must agree, unless it has been varied."""
    made = {name: _only(name, x) for name, x in (reported.given | reported.varied).items()}
    if beta is temperature is projection is None:
        beta, projection = made.get("beta"), made.get("projection")
    problem = problem_of(model, beta, temperature, projection)
    point = point_of(problem)
    for name, value in made.items():
        if not math.isclose(point.get(name, math.nan), value, rel_tol=_CLOSE):
            if name not in reported.varied or name not in point:
                raise InputError(f"these sweeps were made with {name} = {value:g}, which is not what analyse was given")
            point[name] = value
    if (reported.chain["model"] != fingerprint(model)).any():
        raise InputError(
            f"these sweeps were made on another lattice, or with other bonds or site energies, than {model}"
        )
    problem = checked_at(problem, point)
    if (tau := reported.chain.get("tau")) is None:
        return problem
    return with_times(problem, True, tau.shape[-1], float(tau[0, 0, -1]) if problem.ground_state else None)


def _only(name: str, values: np.ndarray) -> Any:
    """The one value that all sweeps have reported."""
    if not np.isfinite(values).all():
        raise InputError(f"these sweeps were made without a value of {name} inside its range")
    if (values != values[0, 0]).any():
        raise InputError(f"these sweeps were made with several values of {name}: analyse each point by itself")
    return values[0, 0].tolist()


def _options(reported: Reported, info: Info) -> Fixed:
    """The options with which `simulate` would have had the settings of these sweeps."""
    values = {name: _only(name, x) for name, x in reported.options.items()}
    options = {name: int(x) if isinstance(x, float) and x.is_integer() else x for name, x in values.items() if x}
    switches = {
        "derivatives": bool(slopes.names(reported.samples)),
        "distribution": Sample("magnetisation_distribution") in reported.samples,
    }
    return options | {"dtype": info.drift.dtype.name} | {name: True for name, x in switches.items() if x}


def _streams(samples: dict[Sample, Any]) -> np.ndarray:
    """What stands for each chain's random key, which is not known: a hash of its first samples."""
    first = np.stack([x[:_FIRST_SWEEPS] for x in scalars_of(samples).values()], axis=-1).swapaxes(0, 1)
    streams = np.array([np.frombuffer(hashlib.shake_128(x.tobytes()).digest(8), "<u4") for x in first])
    # Without interaction every sweep measures the same, whatever its key.
    if len(np.unique(streams, axis=0)) < len(streams) and not np.allclose(first, first[:, :1]):
        raise InputError("two chains have the same samples: give each chain its own random keys")
    return streams


def _invalid_sweeps(method: str, info: Info, tolerance: float) -> list[RunWarning]:
    remedy = "more windows" if "windows" in methods.options_of(method) else "fewer moves"
    causes = {
        "ran out of slots, which biases the result. Prepare a larger capacity": info.overflow,
        f"had rounding errors above {tolerance:g}. Prepare {remedy}": ~(info.drift <= tolerance),
    }
    return [
        RunWarning(WarningKind.INVALID_SWEEPS, f"{failed.sum()} of {failed.size} sweeps {cause}.")
        for cause, failed in causes.items()
        if failed.any()
    ]


def _cold_start(run: Run) -> list[RunWarning]:
    analysis = summary.analyse(run)
    if not (names := analysis.unsettled() if analysis else []):
        return []
    message = (
        f"The first sweeps differ from the later ones in {', '.join(names)}: the chains had not warmed up. "
        "Discard more sweeps (warmup=)."
    )
    return [RunWarning(WarningKind.SHORT_WARMUP, message)]
