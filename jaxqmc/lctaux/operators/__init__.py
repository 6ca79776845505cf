"""The moments of one-body operators in LCT-AUX. `observables.one_body` defines them, and `forms` has the method."""
