"""How format-1.h5 was made. It stands for the files that users hold, so it is never made again."""

from pathlib import Path

import jaxqmc

model = jaxqmc.Hubbard(jaxqmc.chain(4), U=2.0, t_down=0.5)
jaxqmc.simulate(model, beta=2.0, sweeps=300, workers=1, chains=1, out=Path(__file__).with_name("format-1.h5"))
