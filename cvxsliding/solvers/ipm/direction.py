"""A search direction of the homogeneous model."""

from dataclasses import dataclass

from cvxsliding.arrays import Array


@dataclass(frozen=True)
class KKTSolution:
    """A right side of the reduced KKT system, its rows before the reduction, and the solution."""

    b: Array
    rows: Array
    solution: Array

    def plus(self, factor: float, other: "KKTSolution") -> "KKTSolution":
        return KKTSolution(
            self.b + factor * other.b,
            self.rows + factor * other.rows,
            self.solution + factor * other.solution,
        )


@dataclass(frozen=True)
class Centring:
    """The complementarity at which a direction aims. The defaults give affine scaling."""

    sigma: float = 0.0
    """Mehrotra's centring parameter: the direction aims at sigma * mu."""
    targets: list[Array] | None = None
    """Each cone's target for s + ds + W dy."""
    kappa: float = 0.0
    """The target of kappa."""


@dataclass(frozen=True)
class Direction:
    """A step alpha in the homogeneous model adds alpha / (1 + alpha dtau) times dx to x."""

    kkt: KKTSolution
    centring: Centring
    dtau: float
    dx: Array
    dy: Array
    cone_steps: list[tuple[Array, Array]]
    """The directions of each cone's s and y."""
    max_step: float
    """The alpha that reaches the boundary, but at most 1."""
    error: float = 0.0
    """The error of the KKT solve, relative to its tolerances."""
    unrefined_error: float = 0.0
    """The largest such error before iterative refinement."""
