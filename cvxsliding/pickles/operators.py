"""The state of `operator(A)` and of its products, which is A and nothing derived from it.

The map is built anew at its first use. Building it multiplies by A, and while the pickle is being
read A may be incomplete: its `matvec` can be a method of the object that holds the problem.
"""

import weakref
from dataclasses import dataclass
from typing import Any

from cvxsliding.caching import cached_property
from cvxsliding.frontend.entry.operator import ComplexMap, LinearMap, OperatorProduct, operator
from cvxsliding.operators.base import Operator
from cvxsliding.operators.composite import Transpose
from cvxsliding.operators.dask_blocks import DaskBlocks
from cvxsliding.operators.explicit import Dense, Sparse
from cvxsliding.operators.external import ComplexExternal, External
from cvxsliding.operators.row_blocks import Panels
from cvxsliding.pickles.old_names import OLD_DATA_FIELDS

# What makes a product the same CVXPY node. Its other fields are ours, or caches.
_NODE_FIELDS = ("args", "id", "_shape")


@dataclass(eq=False)
class StoredData:
    """What the user gave to `operator`. All the products with it share one map again."""

    data: Any
    is_complex: bool

    @cached_property
    def linear_map(self) -> LinearMap:
        return ComplexMap(self.data) if self.is_complex else operator(self.data)


# A pickler keeps each source alive for as long as it writes, and the source keeps its id taken.
_being_written: weakref.WeakValueDictionary[tuple[int, bool], StoredData] = (
    weakref.WeakValueDictionary()
)


def save(holder: LinearMap | OperatorProduct) -> dict[str, Any]:
    """Return the state to pickle: the user's data, and the fields that make a product a node."""
    inner = holder._map if isinstance(holder, LinearMap) else holder.linear_map
    is_transposed = False
    while isinstance(inner, Transpose):
        inner = inner.source
        is_transposed = not is_transposed
    source = StoredData(_data_of(inner), isinstance(inner, ComplexExternal))
    source = _being_written.setdefault((id(source.data), source.is_complex), source)
    return _node_fields(vars(holder)) | {"source": source, "is_transposed": is_transposed}


def _data_of(inner: Operator) -> Any:
    if isinstance(inner, External):
        return inner.source
    if isinstance(inner, Sparse):
        return inner.held
    assert isinstance(inner, Dense | Panels | DaskBlocks)
    return inner.array


def _node_fields(state: dict[str, Any]) -> dict[str, Any]:
    return {name: state[name] for name in _NODE_FIELDS if name in state}


def load(holder: LinearMap | OperatorProduct, state: dict[str, Any]) -> None:
    """Keep the pickled state aside, for `get` to build the map from."""
    vars(holder).update(_node_fields(state), _pickled=state)


def get(holder: LinearMap | OperatorProduct, name: str) -> Any:
    """Serve as `__getattr__`, which fills in an unpickled object when a field is first missed."""
    fields = vars(holder)
    is_protocol = name.startswith("__")  # libraries look for these on any object
    state = fields.get("_pickled")
    if state and not is_protocol:
        source, is_transposed = _origin(state)
        linear_map = source.linear_map.T if is_transposed else source.linear_map
        fresh = linear_map if isinstance(holder, LinearMap) else linear_map @ holder.args[0]
        fields.update(vars(fresh) | fields)
        fields.pop("_pickled", None)
    return object.__getattribute__(holder, name)


def _origin(state: dict[str, Any]) -> tuple[StoredData, bool]:
    """Return the source, and whether the map is its transpose."""
    if "source" in state:
        return state["source"], state["is_transposed"]
    # Versions 0.1.0 and 0.2.0 stored their own operators. Only the fields of those are read.
    old = vars(state["_map"] if "_map" in state else state["linear_map"])
    is_transposed = False
    while "source" in old and "_name" not in old:
        old = vars(old["source"])
        is_transposed = not is_transposed
    data = next(old[name] for name in OLD_DATA_FIELDS if name in old)
    return old.setdefault("_shared", StoredData(data, "_takes_complex" in old)), is_transposed
