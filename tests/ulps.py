"""Moves the data of CVXPY's constants and parameters by a few ulps, for `pytest --ulps SEED`.

A move depends only on the seed and the number's magnitude. Equal and opposite numbers stay so,
and with them symmetric matrices, differences and limits that touch.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

MOST_ULPS = 3
# Numbers with only zeros here, such as 0, 1, 1.5 or 100, are structure rather than data.
LOW_BITS = np.uint64(2**42 - 1)


def moved(value, seed):
    """Return a moved copy of double-precision data, and anything else as it is."""
    if sp.issparse(value) and value.format in ("csr", "csc", "coo"):
        result = value.copy()
        result.data = moved(value.data, seed)
        return result
    if not isinstance(value, np.ndarray | float | complex):
        return value
    result = np.array(value, subok=True)
    if result.dtype == np.float64:
        _move(result, seed)
    elif result.dtype == np.complex128:
        _move(result.real, seed)
        _move(result.imag, seed)
    else:
        return value
    return result if isinstance(value, np.ndarray) else type(value)(result)


def _move(numbers, seed):
    numbers = np.atleast_1d(np.asarray(numbers))
    bits = np.abs(numbers).view(np.uint64)
    multiplier = np.random.default_rng(seed).integers(2**64, dtype=np.uint64) | np.uint64(1)
    hashes = (bits * multiplier) >> np.uint64(40)
    steps = hashes.astype(np.int64) % (2 * MOST_ULPS + 1) - MOST_ULPS
    is_data = np.isfinite(numbers) & (bits & LOW_BITS != 0)
    numbers[is_data] += steps[is_data] * np.spacing(numbers[is_data])


def move_all_data(patch, seed):
    """Patch CVXPY, so that each later constant and each value of a parameter is moved."""
    make_constant = cp.Constant.__init__
    make_power_cone = cp.PowConeND.__init__
    validate = cp.Parameter._validate_value

    def make_moved_constant(constant, *arguments, **keywords):
        make_constant(constant, *arguments, **keywords)
        constant._value = moved(constant._value, seed)

    def validate_and_move(parameter, *arguments, **keywords):
        return moved(validate(parameter, *arguments, **keywords), seed)

    def make_cone(cone, W, z, alpha, *arguments, **keywords):
        """Clarabel needs exponents that sum to 1 exactly."""
        make_power_cone(cone, W, z, alpha, *arguments, **keywords)
        if isinstance(alpha, np.ndarray):
            cone.alpha._value = alpha.reshape(cone.alpha.shape)

    patch.setattr(cp.PowConeND, "__init__", make_cone)
    patch.setattr(cp.Constant, "__init__", make_moved_constant)
    patch.setattr(cp.Parameter, "_validate_value", validate_and_move)
