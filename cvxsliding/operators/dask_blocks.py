"""A Dask array as a linear map: one task for each chunk of rows, and only vectors travel."""

import sys
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxsliding.arrays import Array, Matrix, consecutive_slices
from cvxsliding.errors import Refusal
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.operators.row_blocks import RowBlocks, Task, run_task


def _current_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed.default_client() if distributed else None
    except ValueError:
        return None


def _beside(chunk: Array, data: Any) -> Any:
    """Depending on the chunk puts the data on its worker, and lets Dask rebuild it there."""
    return data


def _opaque(data: Any) -> Any:
    import dask

    if data is None:
        return None
    return dask.delayed(data, name=f"cvxsliding-{uuid.uuid4().hex}", traverse=False)


class DaskBlocks(RowBlocks):
    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            raise ValueError(
                "The Dask array has chunks of unknown size. Call its compute_chunk_sizes() first."
            )
        self.array = array.rechunk({1: -1})
        super().__init__(array.shape, consecutive_slices(self.array.chunks[0]), "Dask array")
        self.work += 1000 * CALL_WORK * len(self.slices)
        self._held: tuple[str | None, list[Any]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_held": None}

    def _chunks(self) -> list[Any]:
        """Persisted on a cluster, which can spill. The local scheduler streams them instead."""
        client = _current_client()
        owner = client.id if client else None
        if self._held is None or self._held[0] != owner:
            array = client.persist(self.array) if client else self.array
            self._held = owner, list(array.to_delayed().ravel())
        return self._held[1]

    def place(self, own: list[Any]) -> list[Any]:
        import dask

        if not (client := _current_client()):
            return own
        pairs = zip(self._chunks(), own, strict=True)
        return client.persist(
            [dask.delayed(_beside)(chunk, _opaque(data)) for chunk, data in pairs]
        )

    def _map(self, task: Task, own: Sequence[Any], common: Any) -> Any:
        import dask

        tasks = [
            dask.delayed(run_task)(
                task, chunk, data if dask.is_dask_collection(data) else _opaque(data), common
            )
            for chunk, data in zip(self._chunks(), own, strict=True)
        ]
        return dask.compute(*tasks)

    def rows(self, index: Array) -> Matrix:
        raise Refusal("the rows of a Dask array cannot be sampled")
