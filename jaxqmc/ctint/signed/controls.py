"""The control variates of a sweep: numbers whose mean is exactly zero, and which follow the noise of the observables.

Most of that noise comes from which state each site happens to take. `moves.turn` knows the probabilities with which it
chose, so it can report by how much a feature of its choice exceeds the expectation. Such an increment has the mean
zero, and keeps it when it is multiplied by anything that was known before the choice.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxqmc.ctint.signed import moves
from jaxqmc.ctint.signed.readout import FEATURES
from jaxqmc.ctint.signed.types import Params, State
from jaxqmc.ctint.types import Real


def from_moves(params: Params, start: State, visited: Int[Array, " moves"], outcomes: moves.Outcome) -> dict[str, Real]:
    """The sums of the increments, alone and times the features of other sites. The sweep began at `start`."""
    increments, after = (dict(zip(FEATURES, x.T, strict=True)) for x in (outcomes.increments, outcomes.features))
    fields = jnp.where(start.sites[None] == visited[:, None], start.fields[None], 0).astype(params.beta.dtype)
    before = dict(zip(FEATURES, moves.features(fields), strict=True))
    bonds, parity = params.couplings.bonds, params.couplings.parity[visited]
    neighbours = (bonds + bonds.T)[visited[:, None], visited[None]] * len(bonds)
    everywhere = jnp.ones_like(neighbours) / len(bonds)

    def earlier(feature: str, kernel: Float[Array, "moves moves"]) -> Real:
        return increments[feature] @ jnp.tril(kernel, -1) @ after[feature]

    sums = {name: x.sum() for name, x in increments.items()} | {
        "spin_neighbours": earlier("spin", neighbours),
        "spin_later_neighbours": increments["spin"] @ jnp.triu(neighbours, 1) @ before["spin"],
        "spin_total": earlier("spin", everywhere),
        "spin_staggered": earlier("spin", everywhere * jnp.outer(parity, parity)),
        "moment_total": earlier("moment", everywhere),
    }
    return {name: x / len(bonds) for name, x in sums.items()}
