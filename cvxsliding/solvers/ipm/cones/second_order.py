"""Second-order cones {(t, z) : |z| <= t}, under the scaling of Nesterov and Todd.

W = eta^2 (2 w w' - J), where J = diag(1, -1, ..., -1) and w is the normalised scaling point.
"""

import numpy as np

from cvxsliding.arrays import TINY, Array
from cvxsliding.solvers.ipm.cones.base import EMPTY, ConeProduct, KKTBlock, dots

# Above this width, a diagonal and two extra nodes have fewer entries than W itself.
_WIDEST_EXPLICIT = 5


class SecondOrder(ConeProduct):
    work_per_row = 2.0

    def __init__(self, groups: int, width: int) -> None:
        super().__init__(groups, width, degree=groups)
        self.is_explicit = width <= _WIDEST_EXPLICIT
        self._pairs = np.triu_indices(width if self.is_explicit else 0, 1)
        self._w = self._eta_squared = self._lambda = EMPTY
        self._roots = self._normalised = EMPTY, EMPTY
        if not self.is_explicit:
            self.extra_signs = np.repeat([1.0, -1.0], groups)
            self.edge_count = 2 * self.size

    def edges(self) -> tuple[Array, Array]:
        if self.is_explicit:
            return super().edges()
        extras = self.size + self.on_entries(np.arange(self.groups))
        return np.tile(np.arange(self.size), 2), np.concatenate([extras, extras + self.groups])

    def violations(self, z: Array) -> Array:
        table = self.table(z)
        return self.on_entries(table[0] + _norms(table))

    def start(self, z: Array, margins: Array, mu: float) -> None:
        s = self.table(-z)
        radius = _norms(s)
        s[0] = np.maximum(s[0], radius + np.maximum(margins[: self.groups], 0.1 * radius))
        y = s * (-mu / _determinant_roots(s) ** 2)
        y[0] *= -1
        self.s, self.y = s.ravel(), y.ravel()

    def update_scaling(self) -> KKTBlock:
        s, y = self.table(self.s), self.table(self.y)
        self._roots = s_root, y_root = _determinant_roots(s), _determinant_roots(y)
        self._normalised = s, y = s / s_root, y / y_root
        w = s - y
        w[0] = s[0] + y[0]
        w /= np.sqrt(2 + 2 * dots(s, y))
        self._w = w
        self._eta_squared = s_root / y_root
        self._lambda = _boosted(w, y, 1.0)
        if self.is_explicit:
            doubled = 2 * self._eta_squared * w
            diagonal = doubled * w + self._eta_squared
            diagonal[0] -= 2 * self._eta_squared
            return diagonal.ravel(), (doubled[self._pairs[0]] * w[self._pairs[1]]).ravel()
        # W / eta^2 is the identity but for the eigenvalues a and 1 / a, along (1, +-w[1:]).
        radius = _norms(w) + TINY
        excess = 2 * radius * (w[0] + radius) + 1e-30
        up, down = self._eta_squared * excess, self._eta_squared * excess / (1 + excess)
        rising = w * (np.sqrt(0.5) / radius)
        falling = -rising
        rising[0] = falling[0] = np.sqrt(0.5)
        diagonal = np.concatenate([self.on_entries(self._eta_squared), -up, down])
        return diagonal, np.concatenate([(up * rising).ravel(), (down * falling).ravel()])

    def apply_scaling(self, dy: Array) -> Array:
        table = self.table(dy)
        result = 2 * dots(self._w, table) * self._w + table
        result[0] -= 2 * table[0]
        return (self._eta_squared * result).ravel()

    def target(self, mu: float, ds: Array, dy: Array) -> Array:
        # Solve lambda o quotient = mu e - a o b in the Jordan algebra, and scale back.
        a = _boosted(self._w, self.table(ds), -1.0)
        b = _boosted(self._w, self.table(dy), 1.0)
        product = -a[0] * b - b[0] * a
        product[0] = mu - dots(a, b)
        head = self._lambda[0] * product[0] - dots(self._lambda[1:], product[1:])
        quotient = (product - head * self._lambda) / self._lambda[0]
        quotient[0] = head
        return (_boosted(self._w, quotient, 1.0) / self._roots[1]).ravel()

    def inverse_max_step(self, ds: Array, dy: Array, least: float) -> float:
        for point, root, step in zip(self._normalised, self._roots, (ds, dy), strict=True):
            centred = _boosted(point, self.table(step), -1.0)
            least = max(least, ((_norms(centred) - centred[0]) / root).max())
        return least


def _norms(table: Array) -> Array:
    return np.sqrt(dots(table[1:], table[1:]))


def _determinant_roots(table: Array) -> Array:
    radius = _norms(table)
    return np.sqrt((table[0] - radius) * (table[0] + radius))


def _boosted(w: Array, v: Array, sign: float) -> Array:
    """Return v under the hyperbolic rotation from (1, 0) to w, or back for a sign of -1."""
    head = w[0] * v[0] + sign * dots(w[1:], v[1:])
    result = v + (sign * (v[0] + head) / (1 + w[0])) * w
    result[0] = head
    return result
