"""What follows from correlations in imaginary time, whichever method measured them.

`jaxqmc.lctaux.dynamics` and `jaxqmc.exact.dynamics` measure the correlations by displacement. Here they are summed over
pairs and momenta, turned into self-energies, and fitted for gaps.
"""
