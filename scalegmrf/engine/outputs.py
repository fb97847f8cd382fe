"""Per-row results of a fitted mixture, a block at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from scalegmrf.em.densities import Density
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.interface import Block, Rows
from scalegmrf.engine.rows.kinds import is_instance
from scalegmrf.engine.runner import Runner, run_task
from scalegmrf.engine.runner_choice import current_runner

Output = Callable[[np.ndarray, Density], np.ndarray]


def log_densities(X: np.ndarray, density: Density) -> np.ndarray:
    """(m,)."""
    return density.responsibilities(X).log_densities


def probabilities(X: np.ndarray, density: Density) -> np.ndarray:
    """(m, K), down to the smallest."""
    return density.responsibilities(X, negligible=0).dense()


def labels(X: np.ndarray, density: Density) -> np.ndarray:
    """(m,)."""
    return np.asarray(density.responsibilities(X, negligible=0.5).dense().argmax(axis=1))


def per_row(rows: Rows, density: Density, output: Output) -> Any:
    """A NumPy array for rows at hand, else a lazy Dask array, chunked as a Dask frame is."""
    table = _table(rows, density)
    apply = partial(_apply, output=output, size=table.block_size)
    if table.is_small:
        return run_task(apply, rows, density)
    import dask.array as da

    # Not `runner.share`: a lazy result must not depend on a Client that may be gone by then.
    shared = Runner().share(density)
    example = output(density.means[:1].copy(), density)
    result = da.concatenate(
        [
            da.from_delayed(
                part.task("predict", apply, shared),
                (len(part.span), *example.shape[1:]),
                example.dtype,
            )
            for part in table.parts()
        ]
    )
    if rows.at_hand:
        return table.runner.compute(result)
    if is_instance(rows.values, "scalegmrf.engine.rows.dask_frames", "FrameValues"):
        from scalegmrf.engine.rows.dask_frames import following_partitions

        of_values = partial(_apply_to_values, apply, replace(rows, values=None), density)
        return following_partitions(result, rows.values, of_values)
    return result


def log_likelihood(rows: Rows, density: Density) -> tuple[float, float]:
    """The weighted sum of the rows' log-densities, and the sum of their weights."""
    total, weight = _table(rows, density).reduce(partial(_sums, density), check=True, name="score")
    if weight == 0:
        raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
    return float(total), float(weight)


def _table(rows: Rows, density: Density) -> Table:
    runner = Runner() if rows.at_hand else current_runner()
    return Table(rows, runner, len(density.means))


def _apply(rows: Rows, density: Density, output: Output, size: int) -> np.ndarray:
    return np.concatenate([output(block.X, density) for block in rows.blocks(size, check=True)])


def _apply_to_values(
    apply: Callable[..., np.ndarray], template: Rows, density: Density, X: np.ndarray
) -> np.ndarray:
    return run_task(apply, replace(template, values=X), density)


def _sums(density: Density, block: Block) -> np.ndarray:
    return np.array([block.weights @ log_densities(block.X, density), block.weights.sum()])
