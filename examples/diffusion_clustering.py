"""The paper's experiment B (Table 1): clustering zero-mean Gaussians by their precision alone.

Each data set has 10 components with random diffusion operators on a 10×10 grid. Each method
begins once, from the library's default start. A repeated command resumes.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import entropy
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import mutual_info_score, normalized_mutual_info_score

import scalegmrf as sg
from examples.bsds import Ledger, output_folder, parser_for
from scalegmrf.datasets import make_diffusion_mixture
from scalegmrf.progress import progress

ALPHA = 0.3
PAPER = {
    "True parameters": ("", ""),
    "Known support": ("0.94 ± 0.02", "0.29 ± 0.09"),
    "Debiased": ("0.92 ± 0.01", "0.39 ± 0.12"),
    "Default": ("", ""),
    "Dense": ("0.61 ± 0.15", "1.78 ± 0.67"),
    "Graphical lasso": ("0.03 ± 0.02", "2.77 ± 0.18"),
}


def agreement(truth: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Normalised mutual information, and the variation of information in nats."""
    entropies = entropy(np.bincount(truth)) + entropy(np.bincount(labels))
    return {
        "nmi": float(normalized_mutual_info_score(truth, labels)),
        "vi": float(entropies - 2 * mutual_info_score(truth, labels)),
    }


def one_data_set(seed: int, quick: bool) -> dict[str, dict[str, Any]]:
    if quick:
        data = make_diffusion_mixture(3, (4, 4), rows_per_component=(300, 600), random_state=seed)
    else:
        data = make_diffusion_mixture(random_state=seed)
    mixture = partial(sg.GMRFMixture, len(data.weights), zero_mean=True, random_state=seed)
    models = {
        "True parameters": mixture(
            weights_init=data.weights, precisions_init=data.precisions, max_iter=0
        ),
        "Known support": mixture(precision=sg.KnownSupport(data.precisions[0] != 0)),
        "Debiased": mixture(precision=sg.DebiasedGlasso(ALPHA)),
        "Default": mixture(),
        "Dense": mixture(precision=sg.Dense()),
        "Graphical lasso": mixture(precision=sg.Glasso(ALPHA)),
    }
    results = {}
    for name, model in models.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            labels = model.fit_predict(data.X)
        results[name] = agreement(data.labels, labels) | {"warned": bool(caught)}
    return results


def report(results: list[dict[str, dict[str, Any]]], stem: Path) -> None:
    def column(name: str, measure: str) -> np.ndarray:
        return np.array([result[name][measure] for result in results])

    table = [
        "| Method | NMI | VI (nats) | Fits that warned | Paper's NMI | Paper's VI |",
        "|---|---|---|---|---|---|",
    ]
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    for row, (name, paper) in enumerate(PAPER.items()):
        nmi, vi = column(name, "nmi"), column(name, "vi")
        table.append(
            f"| {name} | {nmi.mean():.3f} ± {nmi.std():.3f} | {vi.mean():.2f} ± {vi.std():.2f} "
            f"| {column(name, 'warned').sum()} | {paper[0]} | {paper[1]} |"
        )
        axes.plot(nmi, row + np.linspace(-0.25, 0.25, len(nmi)), ".")
    axes.set_yticks(range(len(PAPER)), list(PAPER))
    axes.set(xlabel=f"NMI on each of {len(results)} data sets", xlim=(0, 1))
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(stem.with_suffix(".png"), dpi=110)
    stem.with_suffix(".md").write_text("\n".join(table) + "\n", encoding="utf-8")
    print(*table, sep="\n")


def main() -> None:
    parser = parser_for(__doc__, "diffusion_clustering")
    parser.add_argument("--data-sets", type=int, default=30)
    arguments = parser.parse_args()
    stem = output_folder(arguments) / "diffusion_clustering"
    ledger, results = Ledger(stem.with_suffix(".json")), []
    count = 2 if arguments.quick else arguments.data_sets
    with progress("Data sets", count, show=True) as meter:
        for seed in range(count):
            run = partial(one_data_set, seed, arguments.quick)
            results.append(ledger.get(str(seed), run))
            meter.advance()
    report(results, stem)


if __name__ == "__main__":
    main()
