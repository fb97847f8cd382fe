"""The share of false edges at a false discovery rate of 0.05, by kind of graph and of row."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import lfilter

import scalegmrf as sg
from examples.bsds import output_folder, parser_for

RATE, N_COLUMNS, N_ROWS = 0.05, 36, 500


def with_edges(pairs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A precision matrix with edges of either sign on these (m, 2) pairs."""
    upper = np.zeros((N_COLUMNS, N_COLUMNS))
    upper[*pairs.T] = rng.uniform(0.5, 1, len(pairs)) * rng.choice([-1, 1], len(pairs))
    links = upper + upper.T
    return links + (0.3 - np.linalg.eigvalsh(links)[0]) * np.eye(N_COLUMNS)


ALL_PAIRS = np.transpose(np.triu_indices(N_COLUMNS, 1))
FIRST, SECOND = ALL_PAIRS.T
GRAPHS = {
    "Chain": ALL_PAIRS[SECOND == FIRST + 1],
    "Grid": np.argwhere(np.triu(sg.datasets.laplacian_precision((6, 6)), 1)),
    "Hubs": ALL_PAIRS[(FIRST % 12 == 0) & (SECOND < FIRST + 12)],
    "Random": np.random.default_rng(0).choice(ALL_PAIRS, 2 * N_COLUMNS, replace=False),
    "No edges": ALL_PAIRS[:0],
}

Spoiler = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def unchanged(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return X


def with_missing(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(X.shape) < 0.2, np.nan, X)


def with_heavy_tails(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return X / np.sqrt(rng.chisquare(5, (len(X), 1)) / 5)


def with_wild_rows(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.concatenate([X[5:], 10 * rng.normal(size=X[:5].shape)])


def autocorrelated(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(lfilter([0.8], [1, -0.6], X, axis=0))


@dataclass(frozen=True)
class Kind:
    """A kind of row, and how it is fitted."""

    spoil: Spoiler = unchanged
    n_rows: int = N_ROWS
    """For each component."""
    n_components: int = 1
    is_shared: bool = False
    is_student: bool = False
    has_weights: bool = False


KINDS = {
    "Gaussian": Kind(),
    "Gaussian, 120 rows": Kind(n_rows=120),
    "Gaussian, 40 rows": Kind(n_rows=40),
    "3 components": Kind(n_components=3),
    "3 components, `SharedGraph`": Kind(n_components=3, is_shared=True),
    "A fifth missing": Kind(with_missing),
    "A fifth missing, 3 components, `SharedGraph`": Kind(
        with_missing, n_components=3, is_shared=True
    ),
    "Log-normal weights": Kind(has_weights=True),
    "t(5), fitted as Student t": Kind(with_heavy_tails, is_student=True),
    "5 wild rows, fitted as Student t": Kind(with_wild_rows, is_student=True),
    "t(5), fitted as Gaussian": Kind(with_heavy_tails),
    "5 wild rows, fitted as Gaussian": Kind(with_wild_rows),
    "Autocorrelation of 0.6": Kind(autocorrelated),
}


def trial(kind: Kind, pairs: np.ndarray, seed: int) -> tuple[float, float, bool]:
    """The false share of the edges found, the share of the true ones found, and if it warned."""
    rng, parts = np.random.default_rng(seed), []
    for k in range(kind.n_components):
        X = sg.datasets.sample_gmrf(with_edges(pairs, rng), kind.n_rows, random_state=rng)
        parts.append(kind.spoil(X, rng) + 2 * k)
    X = np.concatenate(parts)
    options: dict[str, Any] = {
        "precision": (sg.SharedGraph if kind.is_shared else sg.AdaptiveGraph)(
            false_discovery_rate=RATE
        ),
        "degrees_of_freedom": "auto" if kind.is_student else None,
        "allow_nan": bool(np.isnan(X).any()),
    }
    weights = 3000 * rng.lognormal(size=len(X)) if kind.has_weights else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = sg.GMRFMixture(kind.n_components, random_state=0, **options)
        model.fit(X, sample_weight=weights)
    found = np.triu(model.precisions_ != 0, 1)
    n_found, n_true = found.sum(axis=(1, 2)), found[:, *pairs.T].sum(axis=1)
    has_warned = any("false_discovery_rate" in str(each.message) for each in caught)
    false_shares = (n_found - n_true) / np.maximum(n_found, 1)
    return false_shares.mean(), n_true.mean() / max(len(pairs), 1), has_warned


def main() -> None:
    parser = parser_for(__doc__, "false_discoveries")
    parser.add_argument("--trials", type=int, default=30)
    arguments = parser.parse_args()
    graphs = dict([*GRAPHS.items()][:1]) if arguments.quick else GRAPHS
    seeds = range(1 if arguments.quick else arguments.trials)
    lines = [f"| Rows | {' | '.join(graphs)} | Warned |", "|---" * (len(graphs) + 2) + "|"]
    print(*lines, sep="\n")
    for name, kind in KINDS.items():
        cells, warned = [], []
        for pairs in graphs.values():
            false, found, has_warned = np.mean([trial(kind, pairs, seed) for seed in seeds], axis=0)
            cells.append(f"{false:.3f}" + (f" ({found:.0%})" if len(pairs) else ""))
            warned.append(has_warned)
        lines.append(f"| {name} | {' | '.join(cells)} | {np.mean(warned):.0%} |")
        print(lines[-1], flush=True)
    (output_folder(arguments) / "table.md").write_text("\n".join(lines), "utf-8")


if __name__ == "__main__":
    main()
