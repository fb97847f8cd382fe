"""Per-row results of a fitted mixture, a block at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from scalegmrf.em.e_step.interface import EStep
from scalegmrf.engine.passes import Table
from scalegmrf.engine.rows.interface import Block, Rows
from scalegmrf.engine.rows.kinds import is_instance
from scalegmrf.engine.runners.choice import current_runner
from scalegmrf.engine.runners.runner import Runner, run_task

Output = Callable[[np.ndarray, EStep], np.ndarray]


def log_densities(X: np.ndarray, e_step: EStep) -> np.ndarray:
    """(m,)."""
    return e_step.responsibilities(X).log_densities


def probabilities(X: np.ndarray, e_step: EStep) -> np.ndarray:
    """(m, K), down to the smallest."""
    return e_step.responsibilities(X, negligible=0).dense()


def labels(X: np.ndarray, e_step: EStep) -> np.ndarray:
    """(m,)."""
    return np.asarray(e_step.responsibilities(X, negligible=0.5).dense().argmax(axis=1))


def per_row(rows: Rows, e_step: EStep, output: Output) -> Any:
    """A NumPy array for rows at hand, else a lazy Dask array, chunked as a Dask frame is."""
    table = _table(rows, e_step)
    apply = partial(_apply, output=output, size=table.block_size)
    if table.is_small:
        return run_task(apply, rows, e_step)
    import dask.array as da

    # Not `runner.share`: a lazy result must not depend on a Client that may be gone by then.
    shared = Runner().share(e_step)
    example = output(e_step.means[:1].copy(), e_step)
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

        of_values = partial(_apply_to_values, apply, replace(rows, values=None), e_step)
        return following_partitions(result, rows.values, of_values)
    return result


def log_likelihood(
    rows: Rows, e_step: EStep, output: Output = log_densities
) -> tuple[float, float]:
    """The weighted sum of the rows' log-densities, or of another output, and their weight."""
    sums = partial(_sums, e_step, output)
    total, weight = _table(rows, e_step).reduce(sums, check=True, name="score")
    if weight == 0:
        raise ValueError("Every sample weight is zero. Give some rows a positive weight.")
    return float(total), float(weight)


def _table(rows: Rows, e_step: EStep) -> Table:
    runner = Runner() if rows.at_hand else current_runner()
    return Table(rows, runner, len(e_step.means))


def _apply(rows: Rows, e_step: EStep, output: Output, size: int) -> np.ndarray:
    return np.concatenate([output(block.X, e_step) for block in rows.blocks(size, check=True)])


def _apply_to_values(
    apply: Callable[..., np.ndarray], template: Rows, e_step: EStep, X: np.ndarray
) -> np.ndarray:
    return run_task(apply, replace(template, values=X), e_step)


def _sums(e_step: EStep, output: Output, block: Block) -> np.ndarray:
    return np.array([block.weights @ output(block.X, e_step), block.weights.sum()])
