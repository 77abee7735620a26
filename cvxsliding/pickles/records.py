"""The state of a dataclass, which may have gained or lost fields since it was pickled."""

from dataclasses import MISSING, Field, fields
from typing import Any


def save(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def load(record: Any, state: dict[str, Any]) -> None:
    """Drop the fields that are gone, and give each new one its default, or else None."""
    for field in fields(record):
        vars(record)[field.name] = state[field.name] if field.name in state else _default(field)


def _default(field: Field[Any]) -> Any:
    if field.default_factory is not MISSING:
        return field.default_factory()
    return None if field.default is MISSING else field.default
