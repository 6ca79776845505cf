"""Time one CT-INT move against the order k, beside a NumPy/BLAS loop that makes the same update.

    OPENBLAS_NUM_THREADS=1 taskset -c 0 python benchmarks/ctint_steps.py

Both run on a ring of 16 at U = 4, t↓ = 0.5, as cold as gives the order. jaxqmc's time is that of the whole
move at the capacity that a run would use. NumPy works at the true order, and is spared the proposal and the
interpolation: it gets its columns ready made, and accepts as often as jaxqmc did.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.linalg import blas

import jaxqmc
from jaxqmc import ctint
from jaxqmc.ctint import moves, sweep
from jaxqmc.ctint.settings import capacity_for
from jaxqmc.ctint.types import Chain, Params
from jaxqmc.sampling import compiling

_SITES = 16
_DENSITY = 0.7
"""Vertices for each site and unit of time, at U = 4."""


def fastest(function: Callable[[], Any], repeats: int = 5) -> float:
    def once() -> float:
        start = time.process_time()
        jax.block_until_ready(function())
        return time.process_time() - start

    return min(once() for _ in range(repeats))


@partial(compiling.jit, static_argnums=3)
def run_moves(params: Params, key: jax.Array, chain: Chain, count: int) -> tuple[Chain, moves.Outcome]:
    return jax.lax.scan(partial(moves.move, params), chain, moves.draw(params, key, count))


def time_jaxqmc(order: int, capacity: int, count: int) -> tuple[float, float, float]:
    """Seconds a move, the order that the chain reached, and the acceptance."""
    model = jaxqmc.Hubbard(jaxqmc.chain(_SITES), U=4.0, t_down=0.5)
    params = ctint.prepare(model, beta=order / (_DENSITY * _SITES), capacity=capacity).sampler
    state, orders = sweep.init(params), []
    with_inverses = jax.jit(sweep.with_inverses)
    for key in jax.random.split(jax.random.key(0), 6 + 12 * order // count):
        chain, outcomes = run_moves(params, key, with_inverses(params, state), count)
        state = chain.vertices
        orders.append(int(state.active.sum()))
    seconds = fastest(lambda: run_moves(params, key, chain, count))
    return seconds / count, float(np.mean(orders[-4:])), float(outcomes.accepted.mean())


def time_numpy(order: int, acceptance: float, count: int) -> float:
    rng = np.random.default_rng(0)
    inverses = [np.asfortranarray(rng.normal(size=(order, order))) for _ in range(2)]
    borders = [np.asfortranarray(rng.normal(size=(order, 2))) / order**2 for _ in range(2)]
    accepted, corner = rng.random(count) < acceptance, np.eye(2)

    def loop() -> None:
        for accept in accepted:
            rows = [border.T @ inverse for border, inverse in zip(borders, inverses, strict=True)]
            blocks = [corner + row @ border for row, border in zip(rows, borders, strict=True)]
            ratios = [s[0, 0] * s[1, 1] - s[0, 1] * s[1, 0] for s in blocks]
            if accept:
                for inverse, border, row, s, ratio in zip(inverses, borders, rows, blocks, ratios, strict=True):
                    adjugate = np.array([[s[1, 1], -s[0, 1]], [-s[1, 0], s[0, 0]]])
                    blas.dgemm(-1 / ratio, inverse @ border, adjugate @ row, 1.0, inverse, overwrite_c=True)

    return fastest(loop) / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--orders", type=int, nargs="+", default=[32, 64, 128, 256, 512])
    parser.add_argument("--moves", type=int, default=1000, help="moves in each timing")
    arguments = parser.parse_args()
    print("| k | k reached | capacity | acceptance | jaxqmc, µs | NumPy, µs |\n|---|---|---|---|---|---|")
    with jax.enable_x64(True):
        for order in arguments.orders:
            capacity = capacity_for(order, order)
            seconds, reached, acceptance = time_jaxqmc(order, capacity, arguments.moves)
            plain = time_numpy(order, acceptance, arguments.moves)
            cells = f"{reached:.0f} | {capacity} | {acceptance:.2f} | {seconds * 1e6:.1f} | {plain * 1e6:.1f}"
            print(f"| {order} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
