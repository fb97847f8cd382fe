"""``impute`` beside scikit-learn's imputers, on real tables with a fifth of their values removed.

The error is the root mean square over the removed values, each in its column's standard
deviations. Every method has its defaults and sees the same standardised table. K is raised
through 1, 3, 10 and 30 for as long as the observed values of held-out rows grow likelier.
"""

import json
import time
import warnings
from collections.abc import Callable

import numpy as np
from sklearn.datasets import load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

import scalegmrf as sg
from benchmarks.missing_cost import with_missing
from benchmarks.tables import TABLES, read_table
from examples.bsds import output_folder, parser_for

_CANDIDATES = (1, 3, 10, 30)
_MOST_ROWS_FOR_CHOOSING = 5000


def chosen_mixture(X: np.ndarray) -> sg.GMRFMixture:
    """Fitted to all of X, with K chosen by holding out a fifth of a sample."""
    sample = np.random.default_rng(0).permutation(X)[:_MOST_ROWS_FOR_CHOOSING]
    test, train = np.split(sample, [len(sample) // 5])
    model, best, chosen = sg.GMRFMixture(allow_nan=True, random_state=0), -np.inf, 1
    for n_components in _CANDIDATES:
        score = model.set_params(n_components=n_components).fit(train).score(test)
        if score <= best:
            break
        best, chosen = score, n_components
    return model.set_params(n_components=chosen).fit(X)


def compare(whole: np.ndarray) -> dict[str, float]:
    whole = whole[:, np.ptp(whole, axis=0) > 0].astype(np.float64)
    X = with_missing(whole, 0.2)
    centre, scale = np.nanmean(X, axis=0), np.nanstd(X, axis=0)
    X, whole = (X - centre) / scale, (whole - centre) / scale
    results: dict[str, float] = {}

    def ours(X: np.ndarray) -> np.ndarray:
        model = chosen_mixture(X)
        results["K"] = model.n_components
        return model.impute(X)

    methods: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "ours": ours,
        "iterative": IterativeImputer(random_state=0).fit_transform,
        "knn": KNNImputer().fit_transform,
    }
    for name, impute in methods.items():
        started = time.process_time()
        errors = ((impute(X) - whole) / whole.std(axis=0))[np.isnan(X)]
        results[name] = float(np.sqrt(np.mean(errors**2)))
        results[f"{name} seconds"] = time.process_time() - started
    return results


def main() -> None:
    parser = parser_for(__doc__, "imputation")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    names, results = ["wine"] if arguments.quick else arguments.tables, {}
    print(
        "| Table | K | Ours | `IterativeImputer` | `KNNImputer` | CPU seconds |\n"
        + "|---" * 6
        + "|"
    )
    for name in names:
        results[name] = found = compare(
            load_wine().data if arguments.quick else read_table(name)[0]
        )
        methods = ("ours", "iterative", "knn")
        errors = " | ".join(f"{found[method]:.3f}" for method in methods)
        seconds = ", ".join(f"{found[f'{method} seconds']:.1f}" for method in methods)
        print(f"| `{name}` | {found['K']} | {errors} | {seconds} |", flush=True)
    (output_folder(arguments) / "imputation.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
