"""Derivatives of observables in the parameters of the model."""
