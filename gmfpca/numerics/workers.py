"""The one way to run blocks: on local threads, or on a Dask client.

Block functions are pure and results come back in order, so a result never depends on the number
of workers, and Dask can recompute whatever a lost worker held.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import reduce
from operator import itemgetter
from typing import Any, Self, TypeVar

import scipy.linalg  # noqa: F401  (loaded first, so that its BLAS is limited too)
from threadpoolctl import threadpool_limits

from gmfpca.errors import InputError
from gmfpca.numerics.progress import Progress
from gmfpca.spelling import either, option

Result = TypeVar("Result")


def default_jobs() -> int:
    """Count the cores this process may use, given CPU affinity and container limits."""
    from joblib import cpu_count

    return int(cpu_count())


def add_up(parts: Iterable[Any]) -> Any:
    """Sum the blocks' results in order: arrays, numbers or named tuples of them."""

    def add(left: Any, right: Any) -> Any:
        if isinstance(left, tuple):
            fields = map(add, left, right)
            return type(left)(*fields) if hasattr(left, "_fields") else tuple(fields)
        return None if left is None else left + right

    return reduce(add, parts)


class _SerialBlas:
    """Holds BLAS to one thread from the first entry to the last exit, in whichever threads."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(threadpool_limits(1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


SERIAL_BLAS = _SerialBlas()


class _Sealed:
    """Keeps Dask from searching a value for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _opened(sealed: _Sealed) -> Any:
    return sealed.value


def _call(function: Callable[..., Any], shared: _Sealed, *own: Any) -> Any:
    return function(*own, *shared.value)


class Workers:
    """A context in which blocks run in parallel, with BLAS on one thread.

    Parameters
    ----------
    n_jobs : int, optional
        Local threads; None or -1 means every available core.
    client : distributed.Client, optional
        Run the blocks there instead.
    progress : bool, optional
        Show progress bars; by default, on a terminal or in a notebook.
    """

    def __init__(
        self, n_jobs: int | None = None, client: Any = None, progress: bool | None = False
    ) -> None:
        if n_jobs is None or n_jobs == -1:
            n_jobs = default_jobs()
        if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs < 1:
            every = either("None for all", "leave it out for all cores")
            raise InputError(
                f"{option('n_jobs', n_jobs)}: give a positive whole number, or {every}."
            )
        if client is not None and not hasattr(client, "scheduler_info"):
            raise InputError(f"client={client!r}: give a dask.distributed.Client, or None.")
        self.n_jobs, self.client, self.progress = int(n_jobs), client, Progress(progress)
        self._pool: ThreadPoolExecutor | None = None
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(SERIAL_BLAS)
        self._cleanup.callback(self.progress.close)
        if self.client is None and self.n_jobs > 1:
            self._pool = ThreadPoolExecutor(self.n_jobs)
            self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._pool = None
        self._cleanup.close()

    def hold(self, blocks: Sequence[Any]) -> list[Any]:
        """Place blocks on the workers for repeated use, and return handles to them."""
        if self.client is None:
            return list(blocks)
        # Submitted rather than scattered: scattered data dies with its worker.
        return [self.client.submit(_opened, _Sealed(block), pure=False) for block in blocks]

    def map(
        self,
        function: Callable[..., Result],
        blocks: Sequence[Any],
        *shared: Any,
        states: Sequence[Any] | None = None,
        label: str | None = None,
    ) -> Iterator[Result]:
        """Yield ``function(block, *shared)`` for each block or handle, in order.

        With ``states`` (from `advance`) the call is ``function(block, state, *shared)``.
        A ``label`` shows a progress bar.
        """
        columns = [blocks] if states is None else [blocks, states]
        results = self._results(function, list(zip(*columns, strict=True)), shared)
        return results if label is None else self.progress.track(results, label, len(blocks))

    def advance(
        self,
        function: Callable[..., tuple[Any, Any]],
        blocks: Sequence[Any],
        states: Sequence[Any] | None,
        *shared: Any,
        combine: Callable[[Iterable[Any]], Any] = add_up,
    ) -> tuple[list[Any], Any]:
        """Run ``state, output = function(block, state, *shared)`` on held blocks.

        The new states stay on the workers; their handles return with the combined outputs.
        """
        calls = list(zip(blocks, states or [None] * len(blocks), strict=True))
        if self.client is not None:
            pairs = self._submit(function, calls, shared)
            handles = self.client.map(itemgetter(0), pairs, pure=False)
            outputs = self.client.map(itemgetter(1), pairs, pure=False)
            return handles, combine(self.client.gather(outputs))
        handles = []

        def keep_states() -> Iterator[Any]:
            for state, output in self._results(function, calls, shared):
                handles.append(state)
                yield output

        return handles, combine(keep_states())

    def _submit(self, function: Any, calls: list[tuple], shared: tuple) -> list[Any]:
        from distributed import Future

        common = self.hold([_Sealed(shared)])[0]
        futures = []
        for call in calls:
            own = [a if a is None or isinstance(a, Future) else self.hold([a])[0] for a in call]
            futures.append(self.client.submit(_call, function, common, *own, pure=False))
        return futures

    def _results(self, function: Any, calls: list[tuple], shared: tuple) -> Iterator[Any]:
        pending: deque[Any] = deque()
        if self.client is not None:
            pending.extend(self._submit(function, calls, shared))
        elif self._pool is None or len(calls) == 1:
            yield from (function(*call, *shared) for call in calls)
        else:
            for call in calls:
                pending.append(self._pool.submit(function, *call, *shared))
                if len(pending) > 3 * self.n_jobs:  # bounds the results held at once
                    yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
