"""Finite-size scaling of a study's table."""

import jaxqmc
from jaxqmc import scaling


def fit(table, x, **fixed):
    """M₂ and the Binder ratio jointly, or None while there are fewer than three sizes."""
    if len(set(table["size"])) < 3:
        return None
    data = [
        scaling.Data(table["size"], x, table[name], table[f"{name}_error"], name=name, dimensionless=name == "binder")
        for name in ("m2", "binder")
    ]
    try:
        result = scaling.fit(data, fixed=fixed)
    except jaxqmc.InputError as error:
        print(f"No fit: {error}")
        return None
    print(result)
    return result
