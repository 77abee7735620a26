"""The rounding tolerances of the presolve and the methods. Neither decides a status."""

# This is what rounding leaves of numbers near 1, as in 0.3 - 0.1 - 0.2.
ROUNDOFF = 1e-14
# Two computed values that agree to this fraction are taken for equal.
RESOLUTION = 1e-12
