"""Work on a Dask cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

from stream_rp.core.parallel import thread_map
from stream_rp.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
_log = logging.getLogger(__name__)
_CONNECT_S = 10
"""A choice: a scheduler that is there answers well within it."""
_TASKS_PER_THREAD = 2
"""One task runs and one waits, so that no thread idles and few results pile up."""
_LOOK_AGAIN_S = 10
"""A choice. A batch system's workers come at any time, and get a task within this long."""
_SELDOM_POLLED = {
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
    "distributed.worker.profile.enabled": False,
}
"""A local scheduler runs in our process. Its own polling suits tasks of milliseconds, and takes 5%
of a core. Ours take minutes."""
_UNTRIMMED = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
"""Dask has its workers return freed memory at once. Each stride's arrays would be paged in anew."""
_FIT_OR_END = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.scheduler.allowed-failures": 1,
}
"""Our memory is in running tasks, which Dask cannot spill, so a worker that paused would wait for
ever. A task that has ended two workers is taken not to fit."""
_LEAST_BYTES = 500 * 10**6
"""What a replay with a small bank takes, by docs/performance.md."""
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": "100GB"}
"""Factors and candidates' series exist only in our process, so Dask's advice to let the workers
load them does not apply."""


@contextmanager
def dask_map(scheduler: "str | Client | None", workers: int) -> Iterator["Cluster"]:
    """Yield a `map` on a cluster, which redoes what a worker that dies had done.

    Without a `scheduler`, a local cluster of so many `workers` is started. A client stays open.
    """
    if find_spec("distributed") is None:
        raise InputError("--dask and --scheduler need Dask: install stream-rp's extra [dask]")
    import dask.config

    logging.getLogger("distributed").setLevel(logging.WARNING)
    local = {} if scheduler else _SELDOM_POLLED | _UNTRIMMED | _FIT_OR_END
    with (
        dask.config.set(_LARGE_TASKS | local),
        closing(Cluster(scheduler, workers)) as cluster,
        thread_map(1),
    ):
        yield cluster


class Cluster:
    """A user's cluster, or a local one with as many workers as the memory has room for."""

    def __init__(self, scheduler: "str | Client | None", workers: int) -> None:
        from distributed.system import MEMORY_LIMIT

        self._scheduler = scheduler
        self._memory = MEMORY_LIMIT
        self._workers = max(1, min(workers, MEMORY_LIMIT // _LEAST_BYTES))
        if not scheduler and self._workers < workers:
            _log.warning("--dask: the memory has room for %d of %d workers", self._workers, workers)
        self._stack = ExitStack()
        self._client = self._connect()

    def close(self) -> None:
        """End what has been started here."""
        self._stack.close()

    def __call__(self, function: Callable[..., Any], *iterables: Iterable[Any]) -> Iterator[Any]:
        """Work like the built-in `map`."""
        from distributed import KilledWorker

        coming = zip(*iterables, strict=False)
        unfinished: deque[tuple[Any, ...]] = deque()
        futures: deque[Any] = deque()
        client = None
        while True:
            if client is not self._client:
                client = self._client
                # As a task, the function and its arrays travel once, and can be redone.
                shared = client.submit(_same, function, pure=False)
                futures.clear()
            most = 1 + _TASKS_PER_THREAD * self._threads()
            unfinished.extend(islice(coming, max(0, most - len(unfinished))))
            for arguments in islice(unfinished, len(futures), None):
                futures.append(client.submit(_call, shared, *arguments, pure=False))
            if not futures:
                return
            try:
                result = futures[0].result()
            except KilledWorker as error:
                self._shrink(error)
                continue
            unfinished.popleft()
            futures.popleft()
            yield result

    def each(self, function: Callable[[T], Any], items: Iterable[T]) -> Iterator[tuple[T, Any]]:
        """Yield each item as its task ends, with the result or else the exception."""
        from distributed import KilledWorker, wait

        waiting = deque(items)
        running: dict[Any, T] = {}
        client = None
        all_workers = self._workers
        while waiting or running:
            if client is not self._client:
                client = self._client
                shared = client.submit(_same, function, pure=False)
                waiting.extendleft(reversed(running.values()))
                running.clear()
            # A task that waits on a worker is blamed for its death too. An adaptive cluster grows
            # only while tasks wait.
            most = self._threads() * (_TASKS_PER_THREAD if self._scheduler else 1)
            while waiting and len(running) < most:
                item = waiting.popleft()
                running[client.submit(_call, shared, item, pure=False)] = item
            try:
                done = wait(list(running), _LOOK_AGAIN_S, return_when="FIRST_COMPLETED").done
            except TimeoutError:
                continue
            for future in done:
                is_refused = False
                try:
                    outcome = future.exception() or future.result()
                    if isinstance(outcome, KilledWorker):
                        self._shrink(outcome)
                        break
                except InputError as error:
                    outcome, is_refused = error, True
                yield running.pop(future), outcome
                if is_refused and all_workers > self._workers:
                    # Fewer workers were no help to that task, and the others may not need them.
                    self._restart(all_workers)
                    break

    def _threads(self) -> int:
        return max(1, int(sum(self._client.nthreads().values())))

    def _connect(self) -> Any:
        import distributed

        if isinstance(self._scheduler, distributed.Client):
            return self._scheduler
        with ExitStack() as stack:
            where = self._scheduler or stack.enter_context(
                distributed.LocalCluster(
                    n_workers=self._workers,
                    threads_per_worker=1,
                    memory_limit=self._memory // self._workers,
                    host="127.0.0.1",
                    dashboard_address=None,
                    # Even with no dashboard it serves HTTP, and two replays would ask for one port.
                    scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
            try:
                client = stack.enter_context(distributed.Client(where, timeout=_CONNECT_S))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"--scheduler {self._scheduler}: no Dask scheduler answers ({error})"
                ) from error
            self._stack = stack.pop_all()
        return client

    def _shrink(self, error: Exception) -> None:
        """Start again with half the workers, after a task has ended its worker again and again."""
        if self._scheduler:
            raise InputError(
                f"--scheduler {self._scheduler}: a task has ended every worker that tried it, most "
                "likely for want of memory. Give the workers more, or use a smaller bank or --span"
            ) from error
        share_gb = self._memory / self._workers / 1e9
        if self._workers == 1:
            raise InputError(
                "--dask: a task ends its worker, most likely for want of memory, even with all "
                f"{share_gb:.1f} GB of this machine. Use a smaller bank or --span, or no --dask"
            ) from error
        fewer = self._workers // 2
        _log.warning(
            "--dask: a task has ended its worker, which had %.1f GB; going on with %d worker%s",
            *(share_gb, fewer, "s" * (fewer > 1)),
        )
        self._restart(fewer)

    def _restart(self, workers: int) -> None:
        self._workers = workers
        self.close()
        self._client = self._connect()


def _same(value: object) -> object:
    return value


def _call(function: Callable[..., Any], *arguments: object) -> Any:
    return function(*arguments)
