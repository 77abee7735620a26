"""The paper's constants, each erring on the side that keeps its theorems true."""

from collections.abc import Callable

import numpy as np

from cvxsliding.arrays import EPSILON, Array
from cvxsliding.caching import cached_property
from cvxsliding.errors import Refusal
from cvxsliding.model.blocks import Block
from cvxsliding.model.model import Model
from cvxsliding.operators.base import Operator
from cvxsliding.operators.explicit import Selection, Sparse
from cvxsliding.solvers.published.convexity import Convexity, modulus_of

# Up to this size, eigenvalues come from a dense decomposition.
_LARGEST_DECOMPOSED = 2500
_LARGEST_PROBED = 200


def source_of(block: Block) -> object:
    """Return the user's expression behind a block, for a refusal to name."""
    return block.term.present_sources()[0] if block.term else None


def _largest_eigenvalue(product: Callable[[Array], Array], size: int) -> float:
    """Return an upper estimate. Lanczos errs low, so its residual and a margin are added."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    if size <= 20:
        return float(np.linalg.eigvalsh([product(unit) for unit in np.eye(size)])[-1] * (1 + 1e-12))
    start = np.random.default_rng(0).standard_normal(size)
    if not product(start).any():
        return 0.0
    (value,), vectors = eigsh(
        LinearOperator((size, size), product, dtype=float), 1, v0=start, tol=1e-3
    )
    vector = vectors[:, 0]
    return float(1.01 * value + np.linalg.norm(product(vector) - value * vector))


def squared_norm(operator: Operator) -> float:
    """Return an upper bound on the squared spectral norm."""
    bound = np.inf
    if isinstance(operator, Sparse | Selection):
        sizes = abs(operator.matrix())
        bound = sizes.sum(axis=0).max() * sizes.sum(axis=1).max()
    estimate = _largest_eigenvalue(lambda x: operator.adjoint(operator.apply(x)), operator.shape[1])
    return float(min(bound, estimate))


class Constants:
    """Each constant is computed when first asked for, and raises `Refusal` if it has no value."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.ridge = float(model.f.ridge.min())

    @cached_property
    def _is_decomposable(self) -> bool:
        in_memory = all(np.isfinite(loss.block.operator.stored) for loss in self.model.f.losses)
        return self.model.size <= (_LARGEST_DECOMPOSED if in_memory else _LARGEST_PROBED)

    @cached_property
    def _quadratic_spectrum(self) -> tuple[float, float]:
        eigenvalues = np.linalg.eigvalsh(self.model.f.quadratic_part().hessian())
        rounding = 8 * self.model.size * EPSILON * eigenvalues[-1]
        return float(eigenvalues[0] - rounding), float(eigenvalues[-1] + rounding)

    @cached_property
    def _structural_convexity(self) -> Convexity:
        return Convexity(float(self.model.f.strong_convexity.min()), modulus_of(self.model.chi))

    def proven_convexity(self, enough: float | None = None) -> Convexity:
        """Return the moduli. The Hessian is not decomposed if the structure proves `enough`."""
        structural = self._structural_convexity
        if enough is not None and enough <= structural.mu:
            return structural
        if not (self.model.f.quadratic_part().losses and self._is_decomposable):
            return structural
        return Convexity(max(structural.of_f, self._quadratic_spectrum[0]), structural.of_chi)

    @property
    def needs_remark_2(self) -> bool:
        """Whether the losses add strong convexity, which Remark 2 moves from f into chi."""
        return self.proven_convexity().of_f > self.ridge * (1 + 1e-9)

    @cached_property
    def smoothness(self) -> float:
        """The Lipschitz constant of f's gradient. The paper's L is this less the modulus of f."""
        f = self.model.f
        for loss in f.losses:
            if not (loss.is_quadratic or np.isfinite(loss.block.function.smoothness()).all()):
                raise Refusal("its gradient has no Lipschitz constant L", source_of(loss.block))
        if not f.losses:
            return float(f.ridge.max())
        if f.is_quadratic and self._is_decomposable:
            return self._quadratic_spectrum[1]
        return _largest_eigenvalue(f.hessian_product, self.model.size)

    def require_strong_convexity(self) -> None:
        if not self.proven_convexity().mu > 0:
            raise Refusal(
                "the paper needs strong convexity, and none can be established "
                "(if you know its modulus, pass it as the option mu)"
            )

    def require_bounded_duals(self) -> None:
        for block in self.model.h.blocks:
            if not np.isfinite(block.function.dual_radii()).all():
                what = "constraint has no prox" if block.function.is_constraint else "term is in h"
                raise Refusal(f"this {what}, and its dual set Y is unbounded", source_of(block))

    @cached_property
    def _squared_norm(self) -> float:
        self.require_bounded_duals()
        return squared_norm(self.model.h.operator) if self.model.h else 0.0

    @cached_property
    def M(self) -> float:
        """The paper's M, which is twice a Lipschitz constant of h."""
        radii = sum((function.dual_radii() ** 2).sum() for function, _ in self.model.h)
        return float(2 * np.sqrt(self._squared_norm * radii))

    @cached_property
    def smoothing(self) -> tuple[float, float]:
        """The pair (B_h, C_h): smoothing by eta errs by eta B_h, and has curvature C_h / eta."""
        norm = self._squared_norm
        pairs = [function.smoothing_constants() for function, _ in self.model.h]
        return sum(b for b, _ in pairs), norm * max((c for _, c in pairs), default=0.0)
