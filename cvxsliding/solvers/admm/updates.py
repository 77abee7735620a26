"""ADMM's two minimisations of the augmented Lagrangian, for one diagonal matrix P of penalties.

L(x, z, y) = q(x) + rest(x) + g(z) + y'(Kx + c - z) + |Kx + c - z|_P^2 / 2
"""

import numpy as np

from cvxsliding.arrays import Array, join
from cvxsliding.solvers.admm.splitting import Splitting

# A variable that no term holds has a proximal term with this fraction of its natural metric.
_PROXIMAL_WEIGHT = 1e-4


class Updates:
    """The penalties for one value of rho, and the factorisation that goes with them."""

    def __init__(self, splitting: Splitting, rho: float) -> None:
        self._splitting = splitting
        self.rho = rho
        rest = splitting.rest
        penalties = join([part.penalties(rho) for part, _ in splitting.parts])
        diagonal = splitting.uncoupled_diagonal(penalties)
        natural = rho * splitting.metric
        weak = _PROXIMAL_WEIGHT * natural
        self._solve = None
        if splitting.system:
            metric = of_copy = rest.compatible(np.where(splitting.is_in_rest(), natural, weak))
            self._solve = splitting.system.factor(
                diagonal + of_copy, penalties[splitting.is_coupled]
            )
        else:
            metric = rest.compatible(np.where(diagonal > 0, diagonal, weak))
            of_copy = np.maximum(metric - diagonal, 1e-12 * metric)
        self.prox_step = 1 / metric
        self._prox = rest.prox_map(self.prox_step)
        self._penalties = np.concatenate([penalties, of_copy])[: splitting.size]
        self._steps = 1 / self._penalties
        self.root = np.sqrt(self._penalties)
        """The diagonal of P^(1/2)."""

    def update_z(self, v: Array, allowed_error: float) -> tuple[Array, Array]:
        """Return the prox z of g at v, and the subgradient y = P (v - z)."""
        splitting = self._splitting
        pairs = [
            part.resolve(v[rows], self._steps[rows], allowed_error)
            for part, rows in splitting.parts
        ]
        if splitting.has_copy:
            copy = v[splitting.height :]
            x = self._prox(copy) if self._solve else copy
            pairs.append((x, (copy - x) * self._penalties[splitting.height :]))
        return join([z for z, _ in pairs]), join([y for _, y in pairs])

    def update_x(self, x: Array, z: Array, y: Array) -> Array:
        """Return the minimiser of L(., z, y), as a correction of any x.

        A correction loses nothing to the rounding of the linear system once x has converged.
        """
        splitting = self._splitting
        residual = splitting.image(x) - z
        gradient = splitting.gradient(x) + splitting.adjoint(y + self._penalties * residual)
        if self._solve:
            return x - self._solve(gradient)
        return self._prox(x - self.prox_step * gradient)
