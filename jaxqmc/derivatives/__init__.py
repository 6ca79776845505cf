"""Derivatives of observables in the parameters of the model.

`labels` names them. `exact` takes them from the exact solver. `slopes` defines the Monte Carlo estimator, whose samples
come from `jaxqmc.lctaux.derivatives`, and `estimates` gives it error bars.
"""
