"""What we need from Dask and it does not promise to keep.

``tests/engine/test_dask_internals.py`` tries each of these on the installed version.
"""

import re
import sys
from contextlib import AbstractContextManager
from typing import Any

# The tasks of those of Dask DataFrame's shuffles in which rows arrive in no fixed order.
_UNORDERED = re.compile(r"diskshuffle|(shuffle|hash-join)-transfer")


def empty_example(collection: Any) -> Any:
    """An empty chunk or partition, with the type and dtypes of the real ones."""
    return collection._meta


def share_their_partitions(first: Any, second: Any) -> bool:
    """Whether two frames or Series come from one frame, partition by partition."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(first.expr, second.expr))


def unmerged_partitions(frame: Any) -> list[Any]:
    """A Delayed for each partition that the user sees, which reads only the columns that it needs.

    Fully optimised, a frame that reads some of its files' columns has fewer partitions.
    """
    return list(frame.simplify().to_delayed(optimize_graph=False))


def unordered_shuffles(array: Any) -> set[str]:
    """The names of the shuffles in a Dask array's graph that order their rows anew in each run."""
    if "dask.dataframe" not in sys.modules:
        return set()
    names = {str(key[0] if isinstance(key, tuple) else key) for key in getattr(array, "dask", ())}
    return set(filter(_UNORDERED.match, names))


def current_worker() -> Any:
    """The Dask worker for which this thread runs a task or answers a question, or None."""
    if "distributed" not in sys.modules:
        return None
    from distributed.utils import thread_state

    return getattr(thread_state, "execution_state", {}).get("worker")


def working_for(worker: Any) -> AbstractContextManager[Any]:
    """Makes ``worker`` the current one, on a thread that runs none of its tasks."""
    from distributed.utils import set_thread_state

    return set_thread_state(execution_state=worker.execution_state)


def is_started_for_a_gpu(worker: Any) -> bool:
    """Whether dask-cuda started this worker, or it declares the resource ``GPU``."""
    makers = {type(plugin).__module__.split(".")[0] for plugin in worker.plugins.values()}
    return "dask_cuda" in makers or "GPU" in worker.state.total_resources


def n_threads_of(worker: Any) -> int:
    return int(worker.state.nthreads)


def is_task_cancelled() -> bool:
    """Whether this thread runs a worker's task whose result is no longer wanted."""
    if (worker := current_worker()) is None:
        return False
    from distributed.utils import thread_state

    own = worker.state.tasks.get(getattr(thread_state, "key", ""))
    return own is not None and own.state == "cancelled"
