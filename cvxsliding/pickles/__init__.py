"""Pickles that outlive changes to the package.

A pickle names the module and class of each object. Ours name only the public functions, and
`cvxsliding.pickles.blank` with a label. That name and the labels must therefore never change.
`old_names.py` serves what versions 0.1.0 and 0.2.0 wrote, which named private classes.
"""

from collections.abc import Callable
from typing import Any

from cvxsliding.frontend.entry.operator import (
    ComplexArray,
    ComplexMap,
    LinearMap,
    OperatorProduct,
)
from cvxsliding.pickles import old_names, operators, records
from cvxsliding.reporting.comparison import Comparison, Run
from cvxsliding.reporting.explanation import Entry, Explanation
from cvxsliding.reporting.stats import SlidingStats
from cvxsliding.solvers.history import Progress

_RECORDS: dict[str, type] = {
    "statistics": SlidingStats,
    "progress": Progress,
    "explanation": Explanation,
    "entry": Entry,
    "comparison": Comparison,
    "run": Run,
    "source": operators.StoredData,
    "complex array": ComplexArray,
}
_OPERATORS: dict[str, type] = {
    "map": LinearMap,
    "complex map": ComplexMap,
    "product": OperatorProduct,
}


def blank(label: str) -> object:
    """Return an object without state, which the unpickler then hands to its `__setstate__`."""
    if (cls := (_RECORDS | _OPERATORS).get(label)) is None:
        raise ValueError(
            f"This pickle holds a {label!r} from a later version of cvxsliding. Upgrade to open it."
        )
    return object.__new__(cls)


def install() -> None:
    """Give the classes their pickling methods, which are kept here so that they change together."""
    for label, cls in _RECORDS.items():
        _equip(cls, label, records.save, __setstate__=records.load)
    for label, cls in _OPERATORS.items():
        _equip(cls, label, operators.save, __setstate__=operators.load, __getattr__=operators.get)
    old_names.install()


def _equip(cls: type, label: str, save: Callable[[Any], object], **methods: object) -> None:
    methods["__reduce__"] = lambda instance: (blank, (label,), save(instance))
    for name, method in methods.items():
        setattr(cls, name, method)
