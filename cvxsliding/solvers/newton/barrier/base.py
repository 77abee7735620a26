"""What the barrier method needs of one function."""

from abc import ABC, abstractmethod

from cvxsliding.arrays import Array
from cvxsliding.functions.curvature import Curvature


class Interior(ABC):
    """A dual y inside its set, and the multipliers that hold it there.

    A step runs `linearise`, then `aim` and `follow` twice, then `advance`. Between them, the
    change of y is `curvature.apply(dz)` plus what `aim` returns.
    """

    degree: int
    """The number of complementary pairs."""

    @property
    @abstractmethod
    def y(self) -> Array: ...

    @abstractmethod
    def complementarity(self, length: float = 0.0) -> float:
        """Summed over the pairs, at some length along the step."""

    @abstractmethod
    def linearise(self, z: Array, sharpest: float) -> Curvature:
        """`sharpest` caps the curvature, as a multiple of the natural rates."""

    @abstractmethod
    def aim(self, centring: float, correction: float) -> Array:
        """Towards this complementarity per pair, with a share of the last step's second order."""

    @abstractmethod
    def follow(self, dz: Array) -> float:
        """Complete the step, and return the inverse of the length that reaches the boundary."""

    def surprise(self, length: float) -> float:
        """How much more the function rises along the step than its curvature would excuse."""
        return 0.0

    @abstractmethod
    def advance(self, length: float) -> None: ...

    @abstractmethod
    def pair(self) -> tuple[Array, Array]:
        """A z and a subgradient at it, close to y."""
