"""A user's matrix-free operator, checked on the way in and at every product."""

from typing import Any

import numpy as np

from cvxsliding.arrays import EPSILON, Array, Matrix, fill_zeros
from cvxsliding.errors import Refusal
from cvxsliding.operators.base import CALL_WORK, Operator, RankOne, VectorMap, probed_squares

# The variance of the logarithm of a mean of `PROBES` squared normal numbers, and the range of
# the corrections that it needs in all but one case in a million.
_PROBE_NOISE = 0.284
_NOISE_RANGE = (-1.7, 4.0)
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)


def check_finite(output: Array, given: Array, owner: str) -> None:
    """Raise if the output is not finite, unless a huge trial point made it overflow."""
    if not np.isfinite(output).all() and np.abs(given).max(initial=0.0) < 1e30:
        raise ValueError(
            f"{owner} returned NaN or infinite values for a finite input. "
            "Check its data and its code."
        )


class ComplexValuesError(ValueError):
    """An operator that was taken for real returned complex numbers."""


class External(Operator):
    """An object with `shape`, `matvec` and `rmatvec`, such as SciPy's and PyLops's operators."""

    stored = np.inf

    def __init__(self, source: Any, parts: tuple[int, int] = (1, 1)) -> None:
        """Check the source. `parts` counts the reals in an entry of an output, and of an input."""
        self.source = source
        height, width = map(int, source.shape)
        self.shape = (parts[0] * height, parts[1] * width)
        self.work = 20 * CALL_WORK + 15 * sum(self.shape)
        self._name = f"The {height}x{width} operator {type(source).__name__}"
        random = np.random.default_rng(0)
        x, y = random.standard_normal(self.shape[1]), random.standard_normal(self.shape[0])
        self.precision = self._checked_precision(x, self.apply(x), y)
        self._squares = self._probed_profile()

    def _checked_precision(self, x: Array, image: Array, y: Array) -> float:
        """Check the adjoint, and return the precision, of which the declared type says little."""
        try:
            # Probing along the image too exposes a wrong scale, however large the operator.
            y = y + image / (np.sqrt(np.mean(image**2)) or 1.0)
            back = self.adjoint(y)
        except (NotImplementedError, AttributeError, TypeError) as error:
            raise ValueError(
                f"{self._name} has no working adjoint ({error}). Define rmatvec, the product "
                "with its conjugate transpose."
            ) from error
        forward, backward = image @ y, x @ back
        is_single = _rounds_to_single(self.apply, x, image)
        is_single = is_single or _rounds_to_single(self.adjoint, y, back)
        size = np.linalg.norm(image * y) + np.linalg.norm(x * back)
        if abs(forward - backward) > (1e-3 if is_single else 1e-5) * size:
            raise ValueError(
                f"{self._name} has a wrong adjoint: <Ax, y> is {forward:.8g} but <x, A'y> is "
                f"{backward:.8g} for random x and y. Make rmatvec the exact transpose of matvec."
            )
        return _SINGLE_EPSILON if is_single else EPSILON

    def _call(self, method: str, vector: Array, length: int) -> Array:
        multiply = getattr(self.source, method)
        try:
            # Both vectors are copied, since user code may work in place or reuse its output.
            result = np.array(multiply(vector.copy())).ravel()
        except ValueError as error:
            raise ValueError(
                f"{self._name} failed in {method} ({error}). Check that it maps {len(vector)} "
                f"entries to {length}, as its shape says."
            ) from error
        if len(result) != length:
            raise ValueError(
                f"{self._name} returned {len(result)} entries from {method}, but its shape "
                f"promises {length}. Correct one of the two."
            )
        if result.dtype == np.float16:
            raise ValueError(
                f"{self._name} computes in half precision, whose three digits are too few for a "
                f"solve. Make {method} convert its data to float32 or float64 first."
            )
        check_finite(result, vector, self._name)
        return result

    def _real(self, result: Array) -> Array:
        if np.iscomplexobj(result) and np.abs(result.imag).max() > 1e-9 * np.abs(result).max():
            raise ComplexValuesError(
                f"{self._name} returned complex values for some real inputs and not for others. "
                "Check that it is linear."
            )
        return result.real.astype(float, copy=False)

    def apply(self, x: Array) -> Array:
        return self._real(self._call("matvec", x, self.shape[0]))

    def adjoint(self, y: Array) -> Array:
        return self._real(self._call("rmatvec", y, self.shape[1]))

    def rows(self, index: Array) -> Matrix:
        raise Refusal("the rows of a matrix-free operator cannot be sampled")

    def _probed_profile(self) -> Operator:
        """Return a rank-one estimate of the squared entries, from random products."""
        rows = probed_squares(self.apply, np.ones(self.shape[1]))
        columns = probed_squares(self.adjoint, np.ones(self.shape[0]))
        return RankOne.with_sums((rows > 0) * _without_noise(rows), _without_noise(columns))

    def entrywise(self, power: int) -> Operator:
        return self._squares if power else RankOne.filled(self.shape, 1.0)


class ComplexExternal(External):
    """A complex operator as a real one: each real part is followed by its imaginary part."""

    def __init__(self, source: Any, takes_complex: bool) -> None:
        self._takes_complex = takes_complex
        super().__init__(source, (2, 2 if takes_complex else 1))

    def apply(self, x: Array) -> Array:
        given = np.ascontiguousarray(x).view(complex) if self._takes_complex else x
        return self._call("matvec", given, self.shape[0] // 2).astype(complex).view(float)

    def adjoint(self, y: Array) -> Array:
        given = np.ascontiguousarray(y).view(complex)
        result = self._call("rmatvec", given, self.source.shape[1]).astype(complex)
        return result.view(float) if self._takes_complex else result.real.copy()


def _rounds_to_single(multiply: VectorMap, vector: Array, image: Array) -> bool:
    """Return whether scaling the input changes the rounding far more than doubles would."""
    error = np.linalg.norm(multiply(vector * np.pi) / np.pi - image)
    return bool(error > np.sqrt(EPSILON * _SINGLE_EPSILON) * np.linalg.norm(image))


def _without_noise(estimates: Array) -> Array:
    """Keep only the differences between rows, or columns, that chance cannot explain."""
    logs = np.log(fill_zeros(estimates))
    trust = max(1 - 1.5 * _PROBE_NOISE / max(logs.var(), 1e-9), 0.0)
    correction = (1 - trust) * (logs.mean() - logs)
    # One row of another scale hardly moves the variance, and must not be taken for noise.
    return np.exp(logs + np.clip(correction, *_NOISE_RANGE))
