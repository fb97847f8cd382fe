"""The default mixture beside scikit-learn's on real tables, by held-out likelihood and by time.

Each table is split at random, four fifths to fit and a fifth to score, and K is its number of
classes. The labels are used only to measure the adjusted Rand index (ARI).
"""

import json
import os
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import scalegmrf as sg
from examples.bsds import output_folder, parser_for

TABLES = (
    *("ionosphere", "letter", "movement_libras", "penbased", "satimage"),
    *("segment", "sonar", "texture", "vehicle"),
)
COVARIANCE_TYPES = ("full", "tied", "diag")


class Split(NamedTuple):
    train: np.ndarray
    test: np.ndarray
    test_labels: np.ndarray


def read_table(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and their classes numbered from 0."""
    if "SCALEGMRF_DATA" not in os.environ:
        raise SystemExit("Set SCALEGMRF_DATA as docs/benchmarks.md describes, or pass --quick.")
    with np.load(Path(os.environ["SCALEGMRF_DATA"], "tables", f"{name}.npz")) as file:
        return file["X"], file["y"]


def dithered_split(X: np.ndarray, labels: np.ndarray, seed: int) -> Split:
    """Each value is spread over its recording step, so no model gains by sitting on one value."""
    rng, X = np.random.default_rng(seed), X[:, np.ptp(X, axis=0) > 0].astype(np.float64)
    steps = np.array([np.quantile(np.diff(np.unique(column)), 0.1) for column in X.T])
    X += steps * rng.uniform(-0.5, 0.5, X.shape)
    order, n_train = rng.permutation(len(X)), 4 * len(X) // 5
    return Split(X[order[:n_train]], X[order[n_train:]], labels[order[n_train:]])


def measure(model: Any, split: Split) -> dict[str, float]:
    started = time.perf_counter()
    model.fit(split.train)
    return {
        "seconds": time.perf_counter() - started,
        "nats": model.score(split.test) / split.test.shape[1],
        "ari": adjusted_rand_score(split.test_labels, model.predict(split.test)),
    }


def compare(X: np.ndarray, labels: np.ndarray, n_splits: int) -> dict[str, dict[str, float]]:
    """Each model's measures, averaged over the splits."""
    n_components, means = int(labels.max()) + 1, dict[str, dict[str, float]]()
    for seed in range(n_splits):
        split = dithered_split(X, labels, seed)
        models = {"default": sg.GMRFMixture(n_components, random_state=seed)} | {
            kind: GaussianMixture(n_components, covariance_type=kind, random_state=seed)
            for kind in COVARIANCE_TYPES
        }
        for name, model in models.items():
            mean = means.setdefault(name, {})
            for key, value in measure(model, split).items():
                mean[key] = mean.get(key, 0.0) + value / n_splits
    return means


def main() -> None:
    parser = parser_for(__doc__, "tables")
    parser.add_argument("--splits", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    wine = load_wine(return_X_y=True)
    compare(*wine, 1)  # loads both libraries' compiled code
    tables = {"wine": wine} if arguments.quick else {name: read_table(name) for name in TABLES}

    results, totals = {}, np.zeros(4)
    print(
        "| Table | Rows × columns | K | Best of scikit-learn | Our lead | ARI, ours | ARI, full "
        "| Seconds, ours | Seconds, full |\n" + "|---" * 9 + "|"
    )
    for name, (X, labels) in tables.items():
        results[name] = means = compare(X, labels, arguments.splits)
        best = max(COVARIANCE_TYPES, key=lambda kind: means[kind]["nats"])
        pairs = [means[model][key] for key in ("ari", "seconds") for model in ("default", "full")]
        totals += pairs
        print(
            f"| `{name}` | {len(X):,} × {X.shape[1]} | {labels.max() + 1} | {best} "
            f"| {means['default']['nats'] - means[best]['nats']:+.3f} | {_cells(pairs)} |",
            flush=True,
        )
    totals[:2] /= len(tables)
    print(f"| Mean ARI, total time | | | | | {_cells(totals)} |")
    (output_folder(arguments) / "tables.json").write_text(json.dumps(results, indent=1))


def _cells(values: Any) -> str:
    return " | ".join(f"{value:.2f}" for value in values)


if __name__ == "__main__":
    main()
