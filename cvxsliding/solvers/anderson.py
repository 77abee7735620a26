"""Type-II Anderson acceleration of an iteration v <- T(v), with a safeguard for a nonexpansive T.

With r = T(v) - v, and the latest differences of r and of T(v) as the columns of dR and dT,

    w = argmin |r - dR w|^2 + a Tikhonov term,    v <- T(v) - dT w.

ADMM goes on from each such point, and the safeguard takes back a step after which |r| has grown.
Coordinate descent uses it offline: it records a batch of plain steps, and tries the last point.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array

_MEMORY = 10
# It is relative to the residual itself, so that no weight grows beyond about 1 / sqrt of this.
_REGULARISATION = 1e-8


class Anderson:
    """The latest differences in a ring buffer, with the Gram matrix of those of the residual."""

    def __init__(self, size: int) -> None:
        self._residual_changes, self._step_changes = np.empty((2, _MEMORY, size))
        self._gram = np.empty((_MEMORY, _MEMORY))
        self._count = 0
        self._last: tuple[Array, Array] | None = None
        """The values of T(v) and r at the last point that was accepted."""
        self._last_squared_norm = np.inf

    def reset(self) -> None:
        """Empty the memory, as when T has changed."""
        self._count = 0
        self._last = None

    def accepts(self, residual: Array) -> bool:
        """Return whether the point last proposed has done as well as a plain step is sure to."""
        return self._count == 0 or bool(residual @ residual <= self._last_squared_norm)

    def retreat(self) -> Array:
        """Empty the memory, and return the plain step from the last point that was accepted."""
        assert self._last is not None
        plain = self._last[0]
        self.reset()
        return plain

    def advance(self, plain: Array, residual: Array) -> Array:
        """Return the next point, given T(v), and r scaled so that its 2-norm is the right one."""
        last, self._last = self._last, (plain, residual)
        self._last_squared_norm = float(residual @ residual)
        if last is None:
            return plain
        slot = self._count % _MEMORY
        self._count += 1
        used = min(self._count, _MEMORY)
        changes = self._residual_changes[:used]
        gram = self._gram[:used, :used]
        self._step_changes[slot] = plain - last[0]
        changes[slot] = residual - last[1]
        gram[slot] = gram[:, slot] = changes @ changes[slot]
        ridge = _REGULARISATION * (gram.diagonal() + self._last_squared_norm) + TINY
        weights = np.linalg.solve(gram + np.diag(ridge), changes @ residual)
        return plain - weights @ self._step_changes[:used]
