"""A Dask array as a linear map: one task for each chunk of rows, and only vectors travel."""

import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from cvxsliding.arrays import Array, Matrix, consecutive_slices
from cvxsliding.caching import cached_property
from cvxsliding.errors import Refusal
from cvxsliding.operators.base import CALL_WORK
from cvxsliding.operators.dask_cluster import HeldChunks, Resident, current_client
from cvxsliding.operators.row_blocks import RowBlocks, Task, run_task


class DaskBlocks(RowBlocks):
    """A Dask array, which is persisted on a cluster, since that can spill to disk.

    The local scheduler streams the chunks instead.
    """

    def __init__(self, array: Any) -> None:
        if np.isnan(array.shape).any():
            raise ValueError(
                "The Dask array has chunks of unknown size. Call its compute_chunk_sizes() first."
            )
        self.array = array.rechunk({1: -1})
        super().__init__(array.shape, consecutive_slices(self.array.chunks[0]), "Dask array")
        self.work += 1000 * CALL_WORK * len(self.slices)
        self._held: HeldChunks | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_held": None}

    def place(self, own: list[Any]) -> list[Any]:
        return [Resident(data) for data in own]

    def _map(self, task: Task, own: Sequence[Any], common: Any) -> Any:
        function = partial(run_task, task)
        client = current_client()
        if not client:
            return self._map_locally(function, own, common)
        if not (self._held and self._held.belongs_to(client)):
            self._held = HeldChunks(client, self.array)
        return self._held.map(function, own, common)

    @cached_property
    def _delayed_chunks(self) -> list[Any]:
        return list(self.array.to_delayed().ravel())

    def _map_locally(self, function: Any, own: Sequence[Any], common: Any) -> Any:
        import dask

        tasks = []
        for chunk, data in zip(self._delayed_chunks, own, strict=True):
            # Bound to the function, the data is neither hashed nor searched for collections.
            bound = partial(function, own=data.data if isinstance(data, Resident) else data)
            name = f"cvxsliding-{uuid.uuid4().hex}"
            tasks.append(dask.delayed(partial(bound, common=common), name=name)(chunk))
        return dask.compute(*tasks)

    def rows(self, index: Array) -> Matrix:
        raise Refusal("the rows of a Dask array cannot be sampled")
