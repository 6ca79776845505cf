"""The finite-size-scaling fit. It takes `Data`, and reads no files.

θ is the vector of the critical parameters, (x_c, 1/ν, ω, one exponent for each observable). A form is a choice of the
series for the scaling function F. A cut is a choice of points, by a smallest size and a window in the scaled variable.
`procedure.fit` takes these steps:

1. `starts` scans x_c and ν for a first collapse.
2. `cuts` fits every cut. Each such fit is a `Candidate`, whose form `forms` chooses, and whose χ² (`model`) is
   minimised by `optimiser`.
3. `averaging` weighs the cuts, with and without the terms of `corrections`, and chooses the cut to report.
4. `conclusion` adds the errors (`uncertainty`) and the warnings (`diagnosis`), and returns the `Fit` (`result`).
"""
