"""A cone's duals as the one array that `Solution.dual_vars` holds and `Problem.unpack` splits.

Its layout differs between the cones, and between versions of CVXPY. So it is read off the
constraint's own `save_dual_value`, applied to an array of position numbers.
"""

import copy
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from cvxsliding.arrays import Array, Matrix
from cvxsliding.frontend.nodes import Node


@dataclass(frozen=True)
class _DualLayout:
    shape: tuple[int, int]
    positions: list[Array]
    """The positions of each dual variable's entries in the flattened array."""


class DualPacker:
    """A cache of the layout for each kind and shape of cone, of which a loop may make thousands."""

    def __init__(self) -> None:
        self._layouts: dict[tuple[object, ...], _DualLayout | None] = {}

    def pack(self, constraint: Node, duals: list[Matrix]) -> Matrix:
        """Return the array that the constraint splits into `duals`, or None if there is none."""
        if len(duals) == 1 or duals[0] is None:
            return duals[0]
        key = type(constraint), getattr(constraint, "axis", None), *map(np.shape, duals)
        if key not in self._layouts:
            self._layouts[key] = _find_layout(constraint, [np.size(dual) for dual in duals])
        layout = self._layouts[key]
        if layout is None:
            return None
        packed = np.empty(layout.shape, np.result_type(*duals))
        for positions, dual in zip(layout.positions, duals, strict=True):
            packed.put(positions, dual)
        return packed


def _find_layout(constraint: Node, sizes: list[int]) -> _DualLayout | None:
    """Try a row for each cone, and then a column for each."""
    cones = min(size for size in sizes if size) if any(sizes) else 1
    width = sum(sizes) // cones
    for shape in ((cones, width), (width, cones)):
        try:
            positions = _split(constraint, np.arange(cones * width).reshape(shape))
        except (ValueError, IndexError):
            continue
        if [part.size for part in positions] == sizes:
            return _DualLayout(shape, positions)
    return None


def _split(constraint: Node, packed: Array) -> list[Array]:
    """Return what the constraint would save in its dual variables, which stay as they are."""
    parts: list[Array] = []
    twin = copy.copy(constraint)
    twin.dual_variables = [SimpleNamespace(save_value=parts.append)] * len(twin.dual_variables)
    twin.save_dual_value(packed)
    return [np.ravel(part) for part in parts]
