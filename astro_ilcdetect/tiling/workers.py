"""Running a task on each block, on threads or on a dask cluster."""

import itertools
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy import fft
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ..data.arrays import active_client, is_dask, read
from ..data.cube import BandCube, describe
from ..pieces import Spread, shape_of
from .blocks import Arrays, SkyBlock

if TYPE_CHECKING:
    from distributed import Client, Future

_SMALL = 600**2  # pixels of a block

_PATIENCE = 30  # seconds for which a cluster may have no workers
T = TypeVar("T")
Task = Callable[[SkyBlock, Arrays, Spread], Any]


class _BlasLimit:
    """Keeps BLAS off the cores that ``workers`` did not grant.

    BLAS sees only small matrices here.

    The limit belongs to the process, so of several runs at once only the last to finish lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    @cached_property
    def _controller(self) -> ThreadpoolController:
        import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be found

        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore.enter_context(self._controller.limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


ONE_BLAS_THREAD = _BlasLimit()


def available_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def threads(workers: int | None) -> Iterator[Spread]:
    """Provide a way to spread work over so many threads, or over all the available cores.

    The calling thread begins on the first item, and shares the rest with whichever threads are
    free. So an item may itself run work in parallel, and such an item should come first.
    """
    helpers = (workers or available_cores()) - 1
    pool = ThreadPoolExecutor(max(helpers, 1))

    def spread(function: Callable[[Any], Any], items: Any) -> list[Any]:
        waiting = deque(enumerate(items))
        results: list[Any] = [None] * len(waiting)

        def work(jobs: Iterable[tuple[int, Any]]) -> None:
            try:
                for index, item in jobs:
                    results[index] = function(item)
            finally:
                waiting.clear()  # after an error, nothing more is begun

        first = [waiting.popleft()] if waiting else []
        helping = [pool.submit(work, _drained(waiting)) for _ in range(min(helpers, len(waiting)))]
        work(itertools.chain(first, _drained(waiting)))
        for helper in helping:
            if not helper.cancel():
                helper.result()
        return results

    try:
        yield spread
    finally:
        pool.shutdown(cancel_futures=True)


def _drained(waiting: deque[T]) -> Iterator[T]:
    """Yield what is left of a queue that other threads also take from."""
    while True:
        try:
            item = waiting.popleft()
        except IndexError:
            return
        yield item


def progress_bar(total: int, wanted: bool, unit: str) -> tqdm:
    """Return a bar that appears only on a terminal, once work has gone on for a while."""
    return tqdm(total=total, unit=unit, delay=1.0, leave=False, disable=None if wanted else True)


def run_blocks(
    task: Task,
    cube: BandCube,
    blocks: list[SkyBlock],
    workers: int | None,
    progress: bool,
    room: float,
) -> Iterator[tuple[SkyBlock, Any]]:
    """Yield each block, in order, with the result of ``task`` for it.

    ``room`` is the number of pixels that fit in memory.
    """
    arrays, client = (cube.data, cube.mask, describe(cube).sigma), active_client()
    results: Iterator[Any]
    with progress_bar(len(blocks), progress, "tile") as bar:
        if client is None and _suit_a_thread_each(blocks, workers or available_cores(), room):
            results = _side_by_side(task, blocks, arrays, workers or available_cores())
        elif client is None:
            results = (
                _run(task, block, read(block.cut(arrays), workers), workers) for block in blocks
            )
        else:
            results = _on_cluster(client, task, blocks, arrays, workers or 1)
        for block in blocks:
            yield block, next(results)  # zip would hold each result while the next is made
            bar.update()


def _suit_a_thread_each(blocks: list[SkyBlock], workers: int, room: float) -> bool:
    """Say whether each block should have a thread of its own.

    It should if the blocks are too small to share between threads, or if they are numerous enough
    to keep all the threads busy and still fit in memory.
    """
    largest = max((math.prod(shape_of(block.box)) for block in blocks), default=0)
    are_many = len(blocks) >= workers and workers * largest <= room
    return len(blocks) > 1 and (largest <= _SMALL or are_many)


def _side_by_side(
    task: Task, blocks: list[SkyBlock], arrays: Arrays, workers: int
) -> Iterator[Any]:
    """Give each thread a whole block, so that none waits for the steps that cannot be shared."""

    def run(block: SkyBlock) -> Any:
        return _run(task, block, read(block.cut(arrays), 1), 1)

    pool, pending = ThreadPoolExecutor(workers), deque[Any]()
    try:
        for block in blocks:
            pending.append(pool.submit(run, block))
            if len(pending) > workers:  # so that finished maps do not pile up
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run(task: Task, block: SkyBlock, arrays: Arrays, workers: int | None) -> Any:
    with threads(workers) as spread, ONE_BLAS_THREAD, fft.set_workers(workers or available_cores()):
        return task(block, block.flatten(arrays), spread)


def _on_cluster(
    client: "Client", task: Task, blocks: list[SkyBlock], arrays: Arrays, workers: int
) -> Iterator[Any]:
    import dask
    import dask.array as da

    # The input goes as a graph because, unlike scattered data, it can then be sent again if the
    # worker that holds it dies.
    lazy = tuple(
        a if a is None or is_dask(a) else da.from_array(np.asarray(a), name=False) for a in arrays
    )
    opaque = dask.delayed(task, traverse=False, pure=False)
    pending: list[Any] = []
    try:
        for done in range(len(blocks)):
            # Only a few blocks are ahead at a time, so finished maps do not pile up on the workers.
            ahead = 2 * max(sum(client.nthreads().values()), 1)
            for block in blocks[done + len(pending) : done + ahead]:
                inputs = dask.delayed(block, traverse=False, pure=False), block.cut(lazy)
                pending.append(
                    client.compute(dask.delayed(_run, pure=False)(opaque, *inputs, workers))
                )
            yield _result(client, pending[0])
            pending.pop(0)
    finally:
        if pending and client.status == "running":
            client.cancel(pending)


def _result(client: "Client", future: "Future") -> Any:
    staffed = time.monotonic()
    while True:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if future.done():
                return future.result()
            if client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > _PATIENCE:
                raise RuntimeError(
                    f"The dask cluster has had no workers for {_PATIENCE} s. Start some, or close "
                    "the client."
                ) from None
