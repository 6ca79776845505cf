"""The options of a run, each declared once. The samplers' own are in `jaxqmc.methods`."""

import dataclasses
import inspect
import math
import os
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from jaxqmc import methods
from jaxqmc.models.ensemble import TAU_MAX, TAU_POINTS, default_tau_max, problem_of, with_times
from jaxqmc.models.hubbard import Hubbard, energy_unit
from jaxqmc.models.lattice import DIMENSIONS, named
from jaxqmc.models.problem import Problem
from jaxqmc.record import AUTO, DEFAULT_BUDGET, Budget
from jaxqmc.runs import own_observables
from jaxqmc.runs.resources import DEVICES
from jaxqmc.support.errors import DTYPES, InputError, concrete, finite, one_of, positive, whole
from jaxqmc.support.files import PathLike
from jaxqmc.support.option import Option, number, word

_Function = TypeVar("_Function", bound=Callable[..., Any])
_from_zero = partial(whole, minimum=0)


def _declare(default: Any, *arguments: Any, **keywords: Any) -> Any:
    return dataclasses.field(default=default, metadata={"option": Option(*arguments, **keywords)})


_model = partial(_declare, study="axis", section="model")
_running = partial(_declare, None, section="running")


def _switch(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def _dtype(name: str, value: object) -> str:
    return one_of(name, word(getattr(value, "__name__", str(value))), DTYPES)


def _method(name: str, value: object) -> str:
    return methods.checked(name, word(value))


def _device(name: str, value: object) -> str:
    return one_of(name, word(value), DEVICES)


def _projection(name: str, value: object) -> object:
    if isinstance(value, str) and word(value) != AUTO:
        raise InputError(f'{name} must be a length of imaginary time or "{AUTO}", not {value!r}')
    return word(value)


def _numbers(_: str, table: object) -> object:
    return {name: number(x) for name, x in table.items()} if isinstance(table, Mapping) else table


def _file(name: str, value: object) -> object:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise InputError(f"{name} must be the name of a file, not {value!r}")
    return value


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """A model as the command line and studies give it."""

    lattice: str = _model(dataclasses.MISSING, f"The lattice: {', '.join(DIMENSIONS)}, or a file, FILE.toml.", str)
    boundary: str = _model(
        "periodic", "The boundary: periodic, antiperiodic or open, or one for each direction, as in periodic,open.", str
    )
    size: str = _model(dataclasses.MISSING, "The number of cells along each direction, as in 8 or 4x3.", str)
    set: Mapping[str, float] | None = _model(None, "The value of a parameter of the lattice.", dict, "NAME=VALUE")
    t_up: float = _model(1.0, "The hopping of the ↑ fermions.", float, "T")
    t_down: float = _model(1.0, "The hopping of the ↓ fermions.", float, "T")
    U: float = _model(dataclasses.MISSING, "The interaction. It is attractive if negative.", float)
    mu: float = _model(0.0, "The chemical potential. At 0, a bipartite lattice is half filled.", float)
    field: float = _model(0.0, "The Zeeman field h, which adds −h S^z on each site.", float, "H")
    trap: float = _model(0.0, "The strength of a harmonic trap, which adds the energy V r² on each site.", float, "V")

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> "ModelOptions":
        """Read those of the keywords that describe the model."""
        return cls(**{name: x.read(name, keywords[name]) for name, x in declared(cls).items() if name in keywords})

    def model(self) -> Hubbard:
        lattice = named(self.lattice, self.size, self.boundary, self.set)
        return Hubbard(lattice, self.U, self.t_up, self.t_down, mu=self.mu, field=self.field, trap=self.trap)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `simulate`, checked."""

    beta: float | None = _model(None, "The inverse temperature.", float, "B")
    temperature: float | None = _model(None, "The temperature, in place of beta.", float, "T", positive)
    projection: float | str | None = _model(
        None,
        f"The whole projection time of a ground state, in place of beta. With {AUTO}, the run chooses it.",
        float,
        "THETA",
        _projection,
    )
    density: float | None = _model(
        None,
        "The number of particles per site, in place of mu. The run finds the mu that gives it.",
        float,
        "N",
        finite,
    )
    method: str | None = _declare(
        None,
        "The method: lctaux, ctint or exact. The default is lctaux at half filling, and otherwise ctint.",
        str,
        check=_method,
        study="axis",
    )
    seconds: float | None = _running(
        "The time to measure for, after compiling and warming up. With no budget at all, a run takes 10.",
        float,
        "S",
        study="size",
    )
    sweeps: int | None = _running(
        "The number of sweeps to measure in each chain, in place of seconds.", int, "N", study="size"
    )
    target_error: Mapping[str, float] | None = _running(
        "The errors to reach, by observable. The run stops once all are reached, or its seconds or sweeps end.",
        dict,
        "NAME=ERROR",
        _numbers,
        study="size",
    )
    wall_time: float | None = _running(
        "Save and stop after so many seconds in all, finished or not.", float, "S", positive, study="whole"
    )
    seed: int = _declare(
        0,
        "The seed of the random numbers. Runs with different seeds are independent and can be merged.",
        int,
        check=_from_zero,
        study="axis",
    )
    workers: int | None = _running(
        "The number of processes. By default there is one for each allowed core, and 1 runs in this process.",
        int,
        "W",
        whole,
        study="size",
    )
    device: str | None = _running(
        "The device: cpu, gpu or tpu. By default it is an accelerator if JAX finds one and there is one worker.",
        str,
        check=_device,
        study="size",
    )
    chains: int | None = _declare(
        None, "The number of Markov chains, summed over the workers.", int, "C", whole, study="size"
    )
    warmup: int | None = _declare(
        None,
        "The number of sweeps of warm-up. By default it lasts until the chains are stationary.",
        int,
        "N",
        _from_zero,
        study="size",
    )
    out: PathLike | None = _declare(
        None, "The HDF5 file for the checkpoints and the result.", str, "FILE.h5", _file, study="whole", section="file"
    )
    overwrite: bool = _declare(False, "Replace the file if it exists.", bool, section="file")
    resume: bool = _declare(False, "If the file exists, continue it up to this budget in all.", bool, section="file")
    entropy: bool = _declare(
        False, "Also find the entropy, from auxiliary runs within the budget.", bool, check=_switch, study="size"
    )
    dynamics: bool = _declare(
        False,
        "Also measure correlations in imaginary time, susceptibilities and gaps.",
        bool,
        check=_switch,
        study="size",
    )
    currents: bool = _declare(
        False,
        "Also measure the current correlation along x and the superfluid stiffness. This implies dynamics.",
        bool,
        check=_switch,
        study="size",
    )
    tau_points: int | None = _declare(
        None,
        f"The number of imaginary times for dynamics. The default is {TAU_POINTS}.",
        int,
        "M",
        partial(whole, minimum=2),
        study="size",
    )
    tau_max: float | None = _declare(
        None,
        f"The last time in a ground state. The default is near {TAU_MAX:g}/t, or a quarter of the projection if less.",
        float,
        "X",
        positive,
        study="size",
    )
    derivatives: bool = _declare(
        False, "Also differentiate every scalar in each parameter of the model.", bool, check=_switch, study="size"
    )
    functions: Mapping[str, Callable[..., Any]] | None = _declare(
        None, "Your own observables by name, as JAX functions of the Green's function.", check=own_observables.functions
    )
    operators: Mapping[str, Any] | None = _declare(
        None,
        "Hermitian one-body operators by name, each an array with the shape (2, N, 2, N), a function that makes it "
        "from the model, or a .npy file. The result has their means, squares and, with dynamics, correlations.",
        check=own_observables.operators,
        study="size",
    )
    dtype: str = _declare(
        "float64", "The precision: float64 or float32. A TPU always uses float32.", str, check=_dtype, study="size"
    )
    progress: bool | None = _running(
        "Whether to show a progress bar. By default there is one on a terminal and in a notebook.", bool
    )
    own: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The sampler's own options."""

    @classmethod
    def checked(cls, keywords: Mapping[str, Any]) -> "Options":
        """A keyword that is None counts as left out, and one that is not declared here is the sampler's."""
        known, values = declared(cls), {name: value for name, value in keywords.items() if value is not None}
        own = {name: plain(name, values.pop(name)) for name in list(values) if name not in known}
        own |= {name: option.read(name, own[name]) for name, option in methods.all_options().items() if name in own}
        values = {name: known[name].read(name, value) for name, value in values.items()}
        values["dynamics"] = values.get("dynamics", False) or values.get("currents", False)
        return cls(**values, own=own)

    def problem(self, model: Hubbard) -> Problem:
        """The model with its ensemble, times and operators. An automatic projection gets its length later."""
        problem = problem_of(
            model, self.beta, self.temperature, 1.0 if isinstance(self.projection, str) else self.projection
        )
        if self.density is not None and model.mu:
            raise InputError("give mu or density, not both")
        problem = dataclasses.replace(problem, density=self.density, currents=self.currents)
        default = self.default_tau_max(energy_unit(model)) if self.dynamics else None
        problem = with_times(problem, self.dynamics, self.tau_points, self.tau_max or default)
        return own_observables.with_operators(problem, self.operators or {}, self.functions or {})

    def default_tau_max(self, unit: float) -> float | None:
        """The last displaced time of a ground state with this unit of energy. None at finite temperature."""
        return default_tau_max(unit, math.inf if isinstance(self.projection, str) else self.projection)

    def given_budget(self) -> Budget | None:
        return Budget.checked(self.seconds, self.sweeps, self.target_error)

    def budget(self) -> Budget:
        return self.given_budget() or DEFAULT_BUDGET

    def keywords(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in declared(Options)} | self.own


def declared(kind: type) -> dict[str, Option]:
    """The options of `Options` or `ModelOptions`, by name."""
    return {field.name: field.metadata["option"] for field in dataclasses.fields(kind) if field.metadata}


def defaults(kind: type) -> dict[str, Any]:
    """The defaults of `Options` or `ModelOptions`, for the options that have one."""
    return {x.name: x.default for x in dataclasses.fields(kind) if x.default is not dataclasses.MISSING}


RESUMING = (*(name for name, option in declared(Options).items() if option.section == "running"), "functions")
"""The options that continuing a run takes."""


def taking(*names: str) -> Callable[[_Function], _Function]:
    """Show these options in the signature of a function that takes them, and among the arguments in its docstring."""

    def decorate(function: _Function) -> _Function:
        signature, known = inspect.signature(function), declared(Options)
        first, rest = signature.parameters.values()
        keywords = inspect.signature(Options).parameters
        shown = [first, *(keywords[name] for name in names), *[rest] * (len(names) == len(known))]
        vars(function)["__signature__"] = signature.replace(parameters=shown)
        lines = [textwrap.fill(f"    {name}: {known[name].help}", 116, subsequent_indent=" " * 8) for name in names]
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = re.sub(rf"(?m)^    {first.name}: .*", lambda own: "\n".join([own[0], *lines]), text, count=1)
        return function

    return decorate


def plain(name: str, value: Any) -> Any:
    """The value of the option `name`, with NumPy numbers and tuples as JSON would return them."""
    concrete(name, value)
    return value.tolist() if hasattr(value, "tolist") else list(value) if isinstance(value, tuple) else value
