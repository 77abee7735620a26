"""The direction of one step: a predictor, a corrector, and corrections of its centrality."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cvxsliding.arrays import Array, join

if TYPE_CHECKING:
    from cvxsliding.solvers.ipm.path import Path

# A step this long needs no correction of its centrality.
_LONG_ENOUGH = 0.7
# Where inequalities cut a step this short, corrections repay their solves even on a cheap factor.
_SHORT, _MOST_CORRECTIONS = 0.4, 3


@dataclass
class Solved:
    """A right side of the system, its rows as they were before folding, and the solution."""

    b: Array
    rows: Array
    solution: Array

    def plus(self, factor: float, other: "Solved") -> "Solved":
        return Solved(
            self.b + factor * other.b,
            self.rows + factor * other.rows,
            self.solution + factor * other.solution,
        )


@dataclass
class Direction:
    solved: Solved
    sigma: float
    """The share of mu at which it aims."""
    targets: list[Array] | None
    kappa: float
    """The target of kappa."""
    tau: float
    x: Array
    y: Array
    pairs: list[tuple[Array, Array]]
    """The steps of each part's s and y."""
    longest: float = 0.0
    """The step to the boundary in the homogeneous model, or 1."""
    error: float = 0.0
    """Of the solve, against what is allowed."""
    first_error: float = 0.0
    """The same before any refinement."""

    @property
    def b(self) -> Array:
        return self.solved.b

    @property
    def share(self) -> float:
        """Of the residuals, which a step of length 1 removes."""
        return 1 - self.sigma + self.tau


class Search:
    """Every direction is a Newton step, plus tau times the one that scales the whole point.

    The homogeneous model is skew, so the equation for tau follows from those of the other unknowns:
    tau * (s @ y + kappa + work of the scaling step) = excess of the targets - work of the step.
    """

    def __init__(self, path: "Path", allowed: tuple[Array, Array]) -> None:
        self.path, self.system, self.parts, self.allowed = path, path.system, path.parts, allowed
        self.total, self.sigma, self.first_error = path.gap + path.kappa, 0.0, 0.0
        self.scaling: Solved | None = None
        self.slacks = self._on_rows([part.s for part in self.parts])

    def best(self) -> Direction:
        path = self.path
        newton = self._solved(-path.dual, self.slacks - path.primal)
        if not path.degree:
            return self._refined(self._direction(newton, None, path.kappa, 0.0))
        if not path.is_steady:
            self.scaling = self._solved(-path.dual, newton.rows + self.slacks)
            self.resistance = max(self.total + self._work(self.scaling), path.kappa)
        best = self._corrected(self._homogeneous(newton, None, 0.0, 0.0))
        is_mostly_linear = 2 * path.form.intervals.degree > path.degree
        for number in range(max(path.corrections, _MOST_CORRECTIONS * is_mostly_linear)):
            if best.longest > (_LONG_ENOUGH if number < path.corrections else _SHORT):
                break
            before, trial = best.longest, self._recentred(best)
            best = trial if trial.longest > before else best
            if trial.longest < before + 0.03:
                break
        return self._refined(best)

    def _corrected(self, predictor: Direction) -> Direction:
        """Mehrotra's rule, except that mu waits for what smooth functions have yet to settle."""
        path, tau = self.path, predictor.tau
        unsettled = min(sum(part.error for part in self.parts) / self.total, 0.5)
        self.sigma = max((1 - predictor.longest) ** 3, unsettled)
        # The curvature of a predictor that could not go far says little about the step.
        mu, trust = self.sigma * path.mu, min(1.0, 4 * predictor.longest)
        targets = [
            part.target(mu, trust * (ds + tau * part.s), dy + tau * part.y)
            for part, (ds, dy) in zip(self.parts, predictor.pairs, strict=True)
        ]
        return self._aimed(targets, mu + trust * tau * (1 + tau) * path.kappa)

    def _recentred(self, direction: Direction) -> Direction:
        """Gondzio's correction aims back the products that a longer step would put far from mu."""
        assert direction.targets is not None
        share, mu = min(1.0, 1.3 * direction.longest + 0.25), self.sigma * self.path.mu
        steps = zip(self.parts, direction.targets, direction.pairs, strict=True)
        targets = [
            target + part.recentring(mu, 1 + share * direction.tau, share * ds, share * dy)
            for part, target, (ds, dy) in steps
        ]
        return self._aimed(targets, direction.kappa)

    def _refined(self, direction: Direction) -> Direction:
        # A falling tau stretches the step, and its errors with it.
        solved, share = direction.solved, min(max(1 + direction.tau, 0.01), 1.0)
        allowed = share * self.allowed[0], share * self.allowed[1]
        solution, error, first_error = self.system.refined(solved.b, solved.solution, allowed)
        if solution is not solved.solution or error > 1:
            solved = replace(solved, solution=solution)
            arguments = direction.targets, direction.kappa, direction.tau
            rough, direction = direction, self._direction(solved, *arguments, keeps_rows=True)
            if direction.longest < _SHORT * rough.longest:  # the cones have no centrality to spare
                direction = self._direction(solved, *arguments)
        direction.first_error = max(self.first_error, first_error)
        direction.error = error if error >= 0 else np.inf
        return direction

    def _aimed(self, targets: list[Array], kappa: float) -> Direction:
        path, share = self.path, 1 - self.sigma
        rows = self.slacks - share * path.primal - self._on_rows(targets)
        aimed = kappa + sum(part.y @ one for part, one in zip(self.parts, targets, strict=True))
        solved = self._solved(-share * path.dual, rows)
        return self._homogeneous(solved, targets, kappa, aimed - self.sigma * self.total)

    def _homogeneous(
        self, solved: Solved, targets: list[Array] | None, kappa: float, excess: float
    ) -> Direction:
        if self.scaling is None:
            return self._direction(solved, targets, kappa, 0.0)
        tau = (excess - self._work(solved)) / self.resistance
        return self._direction(solved.plus(tau, self.scaling), targets, kappa, tau)

    def _direction(
        self,
        solved: Solved,
        targets: list[Array] | None,
        kappa: float,
        tau: float,
        keeps_rows: bool = False,
    ) -> Direction:
        """With `keeps_rows`, the rounding in a cone's W goes to its centrality, not to its rows."""
        path, form = self.path, self.path.form
        x, y = self.system.steps(solved.solution, solved.rows)
        direction = Direction(solved, self.sigma, targets, kappa, tau, x, y, [])
        exact = None
        if keeps_rows and any(part.is_cone for part in self.parts):
            exact = -direction.share * path.primal - form.operator.apply(x)
        for number, (part, at) in enumerate(form.pieces):
            dy = part.on_slacks(y[at])
            if exact is not None and part.is_cone:
                ds = exact[at]
            else:
                ds = -(1 + 2 * tau) * part.s - part.apply_scaling(dy)
                ds += targets[number] if targets else 0.0
            direction.pairs.append((ds, dy))
        crowding = max(1 + tau, 1e-12, 1 + 2 * tau - kappa / path.kappa)
        for part, (ds, dy) in zip(self.parts[::-1], direction.pairs[::-1], strict=True):
            crowding = part.inverse_max_step(ds, dy, crowding)
        direction.longest = min(1 / (crowding - tau), 1.0)
        return direction

    def _solved(self, columns: Array, rows: Array) -> Solved:
        b = self.system.right_side(columns, rows)
        solution = self.system.solve(b)
        if self.path.needs_refining:
            solution, _, error = self.system.refined(b, solution, self.allowed)
            self.first_error = max(self.first_error, error)
        return Solved(b, rows, solution)

    def _work(self, solved: Solved) -> float:
        """That of a step against the residuals."""
        dx, dy = self.system.steps(solved.solution, solved.rows)
        return float(dy @ self.path.primal - dx @ self.path.dual)

    def _on_rows(self, vectors: list[Array]) -> Array:
        return join([part.on_rows(one) for part, one in zip(self.parts, vectors, strict=True)])
