"""How the files here were made. They stand for those that users hold, so they are never made again."""

import math
from pathlib import Path

import jaxqmc

HERE = Path(__file__).parent
ONE = {"sweeps": 120, "workers": 1, "chains": 1}

ring = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
jaxqmc.simulate(ring, projection=3.0, target_error={"energy": 1e-6}, out=HERE / "projector.h5", **ONE)
jaxqmc.simulate(ring, beta=2.0, method="ctint", out=HERE / "ctint.h5", **ONE)
jaxqmc.simulate(ring, beta=2.0, dynamics=True, tau_points=9, out=HERE / "worm.h5", **ONE)
trapped = jaxqmc.Hubbard(jaxqmc.chain(3), U=2.0, t_down=0.5, field=0.1, trap=0.2, potential=[0, 0.3, 0])
jaxqmc.simulate(trapped, beta=1.0, density=0.7, out=HERE / "doped.h5", **ONE)
given = {"dimers": jaxqmc.operators.bond_order(ring.lattice, math.pi), "j": jaxqmc.operators.current(ring)}
jaxqmc.simulate(ring, beta=2.0, currents=True, tau_points=5, operators=given, out=HERE / "operators.h5", **ONE)
