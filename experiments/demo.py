"""Quantum Monte Carlo beside exact diagonalisation, for lithium and potassium on a ring of six sites."""

import jaxqmc

model = jaxqmc.Hubbard(jaxqmc.chain(6), U=4.0, t_down=0.15)
exact = jaxqmc.simulate(model, beta=4.0, method="exact")
print(f"{model} at β = 4. Compiling, then sampling for 30 s.", flush=True)
result = jaxqmc.simulate(model, beta=4.0, seconds=30)

print(f"\n{'':18}{'LCT-AUX':>22}{'exact':>12}{'deviation':>12}")
for name in ("energy", "double_occupancy", "s_af_z", "s_af_x", "szsz_nn", "sxsx_nn", "binder"):
    estimate, truth = result[name], exact[name].mean
    print(f"{name:18}{estimate!s:>22}{truth:12.5f}{(estimate.mean - truth) / estimate.error:+10.1f} σ")
