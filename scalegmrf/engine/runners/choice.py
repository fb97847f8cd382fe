"""Whether work goes to the current Dask ``Client`` or to threads of this process."""

import sys

from scalegmrf.engine.runners.runner import Runner


def current_runner() -> Runner:
    """The runner for work started now, from this thread."""
    if "distributed" in sys.modules:  # otherwise no Client can exist
        from scalegmrf.engine.runners.cluster import runner_of_current_client

        return runner_of_current_client() or Runner()
    return Runner()
