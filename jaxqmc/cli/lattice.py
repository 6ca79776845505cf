"""`jaxqmc lattice`."""

import argparse
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxqmc.cli import figures, flags
from jaxqmc.models.cell import Cell, evaluate
from jaxqmc.models.lattice import DIMENSIONS, Lattice, named
from jaxqmc.support.text import aligned


def add_parser(subparsers: Any) -> None:
    summary = "check a lattice or a lattice file, and draw it"
    parser = subparsers.add_parser("lattice", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("lattice", metavar="LATTICE", help=f"{', '.join(DIMENSIONS)}, or FILE.toml")
    parser.add_argument("--size", default="4", help="cells along each direction (default: 4)")
    parser.add_argument("--boundary", default="periodic", help="as for `jaxqmc run` (default: periodic)")
    parser.add_argument(
        "--set", action="append", metavar="NAME=VALUE", help="a parameter of the lattice; may be repeated"
    )
    parser.add_argument("--plot", metavar="FILE.png", help="also draw it; .pdf and .svg work too")
    parser.set_defaults(handler=_check)


def _check(arguments: argparse.Namespace) -> None:
    lattice = named(arguments.lattice, arguments.size, arguments.boundary, flags.given(arguments).get("set"))
    if arguments.plot:
        from jaxqmc import plots

        path = figures.checked(arguments.plot)
        figures.save(plots.lattice(lattice), path)
    on_a = int(np.sum(lattice.parity > 0))
    print(f"{lattice.name} {lattice.size} ({lattice.boundary}): {lattice.n_sites} sites, {len(lattice.bonds)} bonds")
    if lattice.bipartite:
        print(f"Sublattices: {on_a} on A, {lattice.n_sites - on_a} on B")
    else:
        print("Sublattices: none, since the bonds close a loop of odd length. The method ctint takes such a lattice")
    print(f"Vectors: {', '.join(map(_vector, lattice.vectors))}")
    if lattice.bipartite:
        print(f"Ordering vector: {_vector(lattice.ordering_vector / np.pi)} pi")
    for name, value in lattice.parameters.items():
        print(f"{name} = {value:g}")
    if lattice.cell:
        print(f"\n{_sites(lattice, lattice.cell)}\n\n{_bonds(lattice, lattice.cell)}")


def _sites(lattice: Lattice, cell: Cell) -> str:
    table = [["site", "position", "sublattice", "U", "energy_up", "energy_down"]]
    for site, sign, *numbers in zip(cell.sites, lattice.parity, lattice.interaction, *lattice.energies, strict=False):
        table.append([site.name, _vector(site.position), {1: "A", -1: "B", 0: ""}[sign], *(f"{x:g}" for x in numbers)])
    return aligned([row if lattice.energies.any() else row[:4] for row in table])


def _bonds(lattice: Lattice, cell: Cell) -> str:
    table = [["from", "to", "cell", "t_up", "t_down"]]
    for start, end, step, *hoppings in cell.bonds:
        factors = (f"{evaluate(t, lattice.parameters):g}" for t in hoppings)
        table.append([cell.sites[start].name, cell.sites[end].name, _vector(step), *factors])
    return aligned(table)


def _vector(components: Iterable[float]) -> str:
    return f"({', '.join(f'{round(x, 12) + 0:g}' for x in components)})"
