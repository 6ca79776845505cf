"""Does the honeycomb's result at a projection of 24 L depend on how its trial state fills the Dirac points?

The four free levels of zero energy can be half filled in two kinds of way. One mixes the two Dirac points, like a
Kekulé distortion, and the other keeps the translations. This runs one lattice with each kind.
"""

import argparse
from unittest import mock

import numpy as np

import jaxqmc
from jaxqmc.lctaux import basis


def other_kind(polar):
    """A filling of the degenerate levels is an orthogonal matrix, and the sign of its determinant tells its kind."""
    return lambda *matrices: polar(*matrices) @ np.diag([1.0, -1.0])


def keeps_translations(model):
    states, size = basis.eigenbasis(model), model.lattice.shape[0]
    plus, minus = np.split(states.modes[0], 2, axis=1)
    orbitals = (plus + minus) @ states.trial[: size**2, : size**2] + plus - minus
    moved = np.roll(orbitals.reshape(size, -1), 1, axis=0).reshape(orbitals.shape)
    return np.allclose(orbitals @ orbitals.T, moved @ moved.T)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--size", type=int, default=6, help="a multiple of 3")
    parser.add_argument("--sweeps", type=int, default=1500)
    parser.add_argument("--warmup", type=int, help="automatic by default")
    arguments = parser.parse_args()
    model = jaxqmc.Hubbard(jaxqmc.honeycomb(arguments.size), U=1.4, t_down=0.15)
    options = {"projection": 24 * arguments.size, "sweeps": arguments.sweeps, "warmup": arguments.warmup, "workers": 1}
    for seed, polar in enumerate((other_kind(basis._polar), basis._polar), 10):
        with mock.patch.object(basis, "_polar", polar):
            result, kind = jaxqmc.simulate(model, seed=seed, **options), keeps_translations(model)
        print(f"keeps translations: {kind}", *(f"{x} {result[x]}" for x in ("m2", "binder")), sep=", ", flush=True)


if __name__ == "__main__":
    main()
