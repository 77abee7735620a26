"""Anderson's acceleration of a fixed-point iteration whose residual never grows."""

import numpy as np

from cvxsliding.arrays import TINY, Array

MEMORY = 10
# Against the residual itself, so that no weight grows beyond about 1 / sqrt of this.
_DAMPING = 1e-8


class Anderson:
    """Mixes the latest steps so that their residuals cancel, and takes back a mix that fails."""

    def __init__(self, size: int) -> None:
        self._changes, self._moves = np.empty((2, MEMORY, size))
        self._gram = np.empty((MEMORY, MEMORY))
        self.forget()

    def forget(self) -> None:
        self._count, self._least = 0, np.inf
        self._last: tuple[Array, Array] | None = None

    def accepts(self, residual: Array) -> bool:
        """Whether the point last proposed has done at least as well as a plain step would."""
        return self._count == 0 or bool(residual @ residual <= self._least)

    def retreat(self) -> Array:
        """The plain step from the last point that was accepted."""
        assert self._last is not None
        plain = self._last[0]
        self.forget()
        return plain

    def advance(self, point: Array, residual: Array) -> Array:
        """The next point, where the plain step would be point + residual."""
        plain, last = point + residual, self._last
        self._last, self._least = (plain, residual), float(residual @ residual)
        if last is None:
            return plain
        slot, self._count = self._count % MEMORY, self._count + 1
        used = min(self._count, MEMORY)
        changes = self._changes[:used]
        self._moves[slot], changes[slot] = plain - last[0], residual - last[1]
        self._gram[slot, :used] = self._gram[:used, slot] = changes @ changes[slot]
        gram = self._gram[:used, :used]
        ridge = _DAMPING * (gram.diagonal() + self._least) + TINY
        weights = np.linalg.solve(gram + np.diag(ridge), changes @ residual)
        return plain - weights @ self._moves[:used]
