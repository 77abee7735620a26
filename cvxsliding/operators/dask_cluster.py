"""Tasks on the workers that hold an array's chunks.

Left to itself, Dask's scheduler lets an idle worker steal a task and fetch its chunk. So each
task is tied to a worker, and is sent again if that worker goes away.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

_SECONDS_BETWEEN_CHECKS = 0.5
_MOST_LOSSES = 10


def current_client() -> Any:
    distributed = sys.modules.get("distributed")
    try:
        return distributed.get_client() if distributed else None
    except ValueError:
        return None


@contextmanager
def _thread_given_up() -> Iterator[None]:
    """Free the worker's thread, which a solve that is itself a task needs for its own tasks."""
    from distributed import rejoin, secede

    try:
        secede()
        has_seceded = True
    except (ValueError, KeyError, AttributeError):  # not in a task, or in one that has seceded
        has_seceded = False
    try:
        yield
    finally:
        if has_seceded:
            rejoin()


def _unchanged(data: Any) -> Any:
    return data


class Resident:
    """The data for one chunk, which travels once to each worker that comes to hold the chunk."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self._worker: str | None = None
        self._future: Any = None

    def on(self, client: Any, worker: str) -> Any:
        if worker != self._worker or self._future.client is not client or self._future.cancelled():
            self._future = client.submit(_unchanged, self.data, workers=[worker], pure=False)
            self._worker = worker
        return self._future


class HeldChunks:
    """The row chunks of an array, persisted through one client."""

    def __init__(self, client: Any, array: Any) -> None:
        self.client = client
        persisted = client.persist(array)
        by_key = {future.key: future for future in client.futures_of(persisted)}
        self.chunks = [by_key[key] for (key,) in persisted.__dask_keys__()]
        self._holders: list[str] | None = None

    def belongs_to(self, client: Any) -> bool:
        return client is self.client and not any(chunk.cancelled() for chunk in self.chunks)

    @_thread_given_up()
    def map(self, function: Callable[..., Any], own: Sequence[Any], common: Any) -> list[Any]:
        """Return function(chunk, its own data, common) for each chunk."""
        client = self.client
        for _ in range(_MOST_LOSSES):
            holders = self._holders = self._holders or self._located()
            futures = [
                client.submit(
                    function,
                    chunk,
                    data.on(client, worker) if isinstance(data, Resident) else data,
                    common,
                    workers=[worker],
                    pure=False,
                )
                for chunk, data, worker in zip(self.chunks, own, holders, strict=True)
            ]
            results = self._gathered(futures, holders)
            if results is not None:
                return results
            client.cancel(futures)
            self._holders = None
        raise RuntimeError(
            f"Dask lost a worker {_MOST_LOSSES} times in one pass over the array. If the workers "
            "run out of memory, use smaller chunks."
        )

    def _located(self) -> list[str]:
        """Return the worker that holds each chunk, once all are computed."""
        from distributed import wait

        while True:
            wait(self.chunks)
            self.client.gather([chunk for chunk in self.chunks if chunk.status == "error"])
            holders = self.client.who_has(self.chunks)
            if all(holders.get(chunk.key) for chunk in self.chunks):
                return [holders[chunk.key][0] for chunk in self.chunks]

    def _gathered(self, futures: list[Any], holders: list[str]) -> list[Any] | None:
        """Return the results, or None if a worker has left: `Client.gather` would wait for ever."""
        client = self.client
        gathering = _start_gathering(client, futures)
        try:
            while True:
                try:
                    return gathering.result(_SECONDS_BETWEEN_CHECKS)
                except TimeoutError:
                    if gathering.done():  # the task's own error
                        raise
                    if not set(holders) <= set(client.nthreads()):
                        return None
        finally:
            gathering.cancel()


def _start_gathering(client: Any, futures: list[Any]) -> Any:
    import asyncio

    async def gather() -> Any:
        return await client.gather(futures, asynchronous=True)

    return asyncio.run_coroutine_threadsafe(gather(), client.loop.asyncio_loop)
