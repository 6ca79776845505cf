"""One-body operators as quadratic forms of the Green's function.

Symmetry splits an operator into up to eight *components*, between which no correlation survives the average. Each is a
real matrix X over the orbitals of the sampled model. With g = G(τ, 0), Wick's theorem gives in one configuration

    ⟨Ô(τ) Ô⟩ = Σ_X [tr(X g Xᵀ gᵀ) + p o(τ) o(0)],    o(τ) = −½ tr(X A(τ)).

The *pairing* p is 1 for the component that has a mean, −1 for one whose value in a configuration is imaginary, and 0
for the others. These are equations (42) and (43) of docs/reference/theory.md.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxqmc.lctaux.basis import half_size
from jaxqmc.lctaux.linalg import dot
from jaxqmc.models.hubbard import Hubbard
from jaxqmc.models.one_body import OneBody
from jaxqmc.support.arrays import Floats, Integers


class Component(NamedTuple):
    """One component, on the host."""

    blocks: Floats
    """The rows of ↑ and of ↓, as (2, N, N). Their columns have the same spin, or the other if it `flips`."""
    flips: bool
    symmetry: int
    """Xᵀ is this sign times X."""
    parity: int
    """DXD is this sign times X."""
    pairing: int


@jax.tree_util.register_static
@dataclass(frozen=True)
class Names:
    """The names of some operators, which are fixed at compilation."""

    each: tuple[str, ...]


class Forms(NamedTuple):
    """The components of some operators, on the device. `Component` describes the first five fields."""

    blocks: Float[Array, "components 2 sites sites"]
    flips: Bool[Array, " components"]
    symmetry: Float[Array, " components"]
    parity: Float[Array, " components"]
    pairing: Float[Array, " components"]
    owner: Float[Array, "operators components"]
    """1 where a component belongs to an operator, and otherwise 0."""
    names: Names

    @property
    def with_mean(self) -> Float[Array, "operators components"]:
        """Like `owner`, but only for the component of each operator that has a mean."""
        return jnp.where(self.pairing[None] > 0, self.owner, 0)


def components(model: Hubbard, operator: OneBody) -> Iterator[Component]:
    """The X of (42) that do not vanish: real or imaginary, within or between the sublattices, and flipping or not.

    A rotation about z turns each component that flips a spin into one without a mean. For U < 0 the map to the sampled
    model turns it into one that creates a pair.
    """
    matrix, eta, attractive = operator.centred(), model.lattice.parity, model.U < 0
    staggered = np.outer(eta, eta)
    down = -staggered * matrix[1, :, 1].T if attractive else matrix[1, :, 1]
    conserving, flipping = np.stack([matrix[0, :, 0], -down]) * eta[:, None], matrix[0, :, 1] * eta[:, None]
    for side in (1, -1):
        for kind, part in ((1, np.real), (-1, np.imag)):
            if (blocks := part(conserving) * (staggered == side)).any():
                yield Component(blocks, False, kind * side, side, kind * (kind * side < 0))
            if (block := part(flipping) * (staggered == side)).any():
                symmetry = -1 if attractive else 1
                yield Component(np.stack([block, symmetry * block.T]), True, symmetry, -side, 0)


def build(
    model: Hubbard,
    operators: Mapping[str, OneBody],
    put: Callable[[ArrayLike], Array],
    position: Integers | None = None,
    only_paired: bool = False,
) -> Forms | None:
    """The forms of these operators, or None if there are none.

    Args:
        model: The model.
        operators: The operators by name.
        put: Takes an array to the device, in the run's precision.
        position: The index of each site among the sorted sites, if the forms are to act on those.
        only_paired: Whether to keep only the components with a pairing, and the operators that have any.
    """
    found = {
        name: [x for x in components(model, operator) if x.pairing or not only_paired]
        for name, operator in sorted(operators.items())
    }
    if not (found := {name: each for name, each in found.items() if each or not only_paired}):
        return None
    n = model.lattice.n_sites
    # An operator that vanishes gets a component all the same, so that no array is empty.
    filled = [each or [Component(np.zeros((2, n, n)), False, 1, 1, 0)] for each in found.values()]
    blocks, flips, *signs = map(np.array, zip(*(x for each in filled for x in each), strict=True))
    if position is not None:
        size = 2 * half_size(model)
        blocks, unsorted = np.zeros((len(blocks), 2, size, size)), blocks
        blocks[..., position[:, None], position] = unsorted
    owner = np.repeat(np.eye(len(found)), [len(each) for each in filled], axis=1)
    symmetry, parity, pairing = (put(x * 1.0) for x in signs)
    return Forms(put(blocks), put(flips), symmetry, parity, pairing, put(owner), Names(tuple(found)))


def applied(forms: Forms, rows: Float[Array, "2 sites columns"]) -> Float[Array, "components 2 sites columns"]:
    """The product of each component with a matrix whose rows are indexed by spin and site."""
    return dot(forms.blocks, jnp.where(forms.flips[:, None, None, None], rows[None, ::-1], rows[None]))
