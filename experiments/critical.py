"""Finite-size scaling of a study's tables, as `jaxqmc fit` makes it."""

from functools import cache

from drawing import points
from tables import Table

import jaxqmc
from jaxqmc import scaling


def observables(paths, x, names):
    """A `Data` for each name, or none while the tables are too small for a fit."""
    try:
        return scaling.read_runs(paths, names, x=x)
    except jaxqmc.InputError as error:
        print(f"No fit: {error}")
        return []


@cache
def fit(paths, x, **fixed):
    """M₂ and the Binder ratio jointly, or None while there are fewer than three sizes."""
    data = observables(paths, x, ("m2", "binder"))
    if not data or len(set(data[0].size)) < 3:
        return None
    result = scaling.fit(data, fixed=fixed)
    print(result)
    return result


def crossings(paths, x, ratio="binder"):
    """Those of consecutive sizes that the data determine, with the exponent of M₂."""
    data = observables(paths, x, ("m2", ratio))
    return [found for found in scaling.crossings(data[1], others=data[:1]) if found.x] if data else []


def curves(axes, table, x, name, power=0.0, abscissa=lambda size, x: x, **style):
    """`name` times L^power for each size. Once the table can be fitted, its seeds are merged as in the fit."""
    if merged := observables(table.paths, x, (name,)):
        (data,) = merged
        table = Table({"size": data.size, x: data.x, name: data.y, f"{name}_error": data.error})
    for index, (size, rows) in enumerate(table.by("size")):
        points(axes, abscissa(size, rows[x]), rows, name, index, size**power, label=f"$L$ = {size:g}", **style)


def drift(axes, found, quantity, shift=0.0, **style):
    """`quantity` of each crossing, where it is determined, against the inverse of the pair's mean size."""
    known = [(2 / sum(each.sizes) + shift, value.value, value.error) for each in found if (value := quantity(each))]
    if known:
        axes.errorbar(*zip(*known, strict=True), **{"fmt": "o", "markersize": 4, "capsize": 2} | style)
    axes.set(xlabel="$2/(L + L')$", xlim=(0, 1.25 * max((x for x, *_ in known), default=0.16)))


def band(axes, parameter, label, color, hatch=None):
    """A value with its error. A hatched band is not filled, so that it shows where bands overlap."""
    value, error = parameter
    style = {"facecolor": "none", "edgecolor": color, "hatch": hatch} if hatch else {"color": color, "alpha": 0.2}
    axes.axhspan(value - error, value + error, linewidth=1 if hatch else 0, label=label, **style)
