"""The measurements of ``benchmarks.speed``. Each runs in a process of its own."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import zarr
from sklearn.mixture import GaussianMixture
from sklearn.mixture._gaussian_mixture import _compute_precision_cholesky

import scalegmrf as sg
from benchmarks.fitting_runs import without_means
from benchmarks.processes import peak_gigabytes

Figures = dict[str, float]
_ROUNDING_VARIANCE = 1 / 12
_PEER_REPEATS = 2  # of which the quickest counts


@dataclass(frozen=True)
class Job:
    """Patches in ``folder/train.zarr``, and the mixture to fit."""

    folder: Path
    n_components: int
    n_channels: int

    def rows(self, n_rows: int) -> np.ndarray:
        """Evenly spaced patches as float32, less their channel means."""
        store = zarr.open_array(self.folder / "train.zarr", mode="r")
        return without_means(store[:: max(store.shape[0] // n_rows, 1)], self.n_channels)

    def start(self, dtype: str = "float64") -> dict[str, np.ndarray]:
        """The parameters from which every timed iteration starts."""
        mixture = sg.load(self.folder / "start.npz").mixture
        names = ("weights", "means", "precisions")
        return {f"{name}_init": np.array(getattr(mixture, f"{name}_"), dtype) for name in names}


def isolated(measure: Callable[..., Figures], *args: Any) -> Figures:
    """Run a measurement, and add the process's peak memory."""
    warnings.simplefilter("ignore")
    return measure(*args) | {"peak_gb": peak_gigabytes()}


def fit_start(job: Job) -> Figures:
    """A short fit from the store, whose result is the start of every timed iteration."""
    prior = sg.fit_patch_prior(
        job.folder / "train.zarr", job.n_components, random_state=0, max_iter=1
    )
    prior.save(job.folder / "start.npz", overwrite=True)
    return {}


def window_iteration(job: Job) -> Figures:
    """An exact iteration on the 5×5 window, read from the store."""
    store, start = job.folder / "train.zarr", job.start()
    with _iteration_ends() as ends:
        sg.fit_patch_prior(store, job.n_components, max_iter=2, tol=0, **start)
    return {"per_row": (ends[1] - ends[0]) / zarr.open_array(store, mode="r").shape[0]}


def dense_iteration(job: Job, n_rows: int, n_peer_rows: int) -> Figures:
    """``Dense()`` with free means: the model that the peers fit."""
    options = job.start() | {"precision": sg.Dense(), "reg_covar": _ROUNDING_VARIANCE, "tol": 0}
    model = sg.GMRFMixture(job.n_components, max_iter=0, **options)
    shared = job.rows(n_peer_rows)
    start_score = model.fit(shared).score(shared)
    X = job.rows(n_rows)
    with _iteration_ends() as ends:
        model.set_params(max_iter=2).fit(X)
    return {"per_row": (ends[1] - ends[0]) / len(X), "start_score": start_score}


def sklearn_iteration(job: Job, n_rows: int, dtype: str) -> Figures:
    """One iteration up to its factorisations, whose cost many rows would hide."""
    times: list[float] = []

    class Timed(GaussianMixture):
        def _e_step(self, *args: Any, **kwargs: Any) -> Any:
            self.began = time.perf_counter()
            return super()._e_step(*args, **kwargs)

    def factorise(*args: Any, **kwargs: Any) -> Any:
        times.append(time.perf_counter() - model.began)
        return _compute_precision_cholesky(*args, **kwargs)

    X = job.rows(n_rows).astype(dtype)
    # A float64 start would make it compute in float64 whatever the rows are.
    model = Timed(job.n_components, reg_covar=_ROUNDING_VARIANCE, max_iter=1, **job.start(dtype))
    with patch("sklearn.mixture._gaussian_mixture._compute_precision_cholesky", factorise):
        for _ in range(_PEER_REPEATS):
            model.fit(X)
    return {"per_row": min(times) / len(X), "start_score": float(model.lower_bound_)}


def pomegranate_iteration(job: Job, n_rows: int, threads: int) -> Figures:
    """One E-step and M-step in float32, pomegranate's default."""
    import torch
    from pomegranate.distributions import Normal
    from pomegranate.gmm import GeneralMixtureModel

    torch.set_num_threads(threads)
    start, X = job.start(), torch.from_numpy(job.rows(n_rows))
    covariances = np.linalg.inv(start["precisions_init"]).astype(np.float32)
    components = [
        Normal(mean.astype(np.float32), (covariance + covariance.T) / 2, covariance_type="full")
        for mean, covariance in zip(start["means_init"], covariances, strict=True)
    ]
    model = GeneralMixtureModel(components, priors=start["weights_init"].astype(np.float32))
    # It has no floor for full covariances, so its M-step fails on these singular patches. Leaving
    # that step out flatters it slightly.
    seconds = _least_seconds(lambda: model.summarize(X), _PEER_REPEATS)
    return {"per_row": seconds / len(X), "start_score": float(model.log_probability(X).mean())}


def small_table(library: str, repeats: int) -> Figures:
    """Whole default fits of 10⁴ × 10 rows with K=5, averaged over seeds, in a warm process."""
    rng = np.random.default_rng(0)
    X = np.concatenate(
        [
            rng.normal(size=(2000, 10)) @ rng.normal(size=(10, 10)) + rng.normal(0, 3, 10)
            for _ in "12345"
        ]
    )
    model = GaussianMixture(5) if library == "sklearn" else sg.GMRFMixture(5, precision=sg.Dense())
    seconds, iterations, scores = 0.0, 0, 0.0
    for seed in range(repeats):
        seconds += _least_seconds(lambda s=seed: model.set_params(random_state=s).fit(X), 3)
        iterations += model.n_iter_
        scores += model.score(X)
    totals = {"seconds": seconds, "iterations": iterations, "trained": scores}
    return {name: total / repeats for name, total in totals.items()}


def _least_seconds(action: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


@contextmanager
def _iteration_ends() -> Iterator[list[float]]:
    """The times at which iterations end, from the library's progress log."""
    ends: list[float] = []

    def note(record: logging.LogRecord) -> bool:
        if "log-likelihood" in record.getMessage():
            ends.append(time.perf_counter())
        return False

    logger = logging.getLogger("scalegmrf")
    logger.setLevel(logging.DEBUG)
    logger.addFilter(note)
    try:
        yield ends
    finally:
        logger.removeFilter(note)
