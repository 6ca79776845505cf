"""The operators' moments at displaced times, from the means of their samples."""

from collections.abc import Mapping
from typing import Any

from jaxqmc.models.problem import Problem
from jaxqmc.observables.one_body import key, wanted
from jaxqmc.support.arrays import namespace


def moments(problem: Problem, measured: Mapping[str, Any], equal_time: Mapping[str, Any]) -> dict[str, Any]:
    """The moments `tau` and `chi` by their keys, given the means of the displaced and of the equal-time samples.

    The ⟨Ô⟩² that they lack is taken from the very configurations in which Ô(τ) Ô was measured, so that most of the
    noise cancels. `lctaux.dynamics.operators.Paired` defines the further samples.
    """
    found = {}
    for name in wanted(problem).chi:
        first, later, linear, length = (measured.get(key(name, x), 0) for x in ("first", "later", "linear", "length"))
        if key(name, "chi") in measured:
            found[key(name, "chi")] = measured[key(name, "chi")] - first * linear + first**2 * length
        if key(name, "tau") in measured:
            xp, mean = namespace(measured[key(name, "tau")]), equal_time[key(name, "mean")]
            connected = measured[key(name, "tau")] - xp.expand_dims(first, -1) * later
            start = xp.expand_dims(equal_time[key(name, "squared")] - mean**2, -1)
            values = xp.concatenate([start, connected[..., 1:]], -1)
            mirrored = values[..., ::-1][..., len(problem.tau) % 2 :]
            found[key(name, "tau")] = values if problem.ground_state else xp.concatenate([values, mirrored], -1)
    return found
