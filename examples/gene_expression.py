"""The paper's experiment C (Figure 2): one Gaussian for hundreds of genes, from under 100 rows.

Three public sets stand in for the paper's. Each split draws up to 700 genes and holds out a fifth
of the rows. The scaling, alpha and the ridge come from the training rows alone. The last method is
GMRF() with nothing tuned. A repeated command resumes.
"""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, train_test_split

import scalegmrf as sg
from examples.bsds import Ledger, output_folder, parser_for
from scalegmrf.datasets import diffusion_precision, sample_gmrf
from scalegmrf.progress import progress

SETS = ("golub", "khan", "sorlie")
N_GENES = 700
NEIGHBOURS = 9  # with the diagonal, 10 nonzeros in a row
RIDGES = (1.6, 0.8, 0.4, 0.2, 0.1, 0.05, 0.025)
METHODS = ("No edges", "Graphical lasso", "Debiased", "Debiased with ridge", "Default")


def expression_levels(name: str) -> np.ndarray:
    if "SCALEGMRF_DATA" not in os.environ:
        raise SystemExit("Set SCALEGMRF_DATA as docs/paper-results.md describes, or pass --quick.")
    with np.load(Path(os.environ["SCALEGMRF_DATA"], "genes", f"{name}.npz")) as file:
        return file["X"].astype(np.float64)


def choose_ridge(X: np.ndarray, alpha: float) -> float:
    """By three-fold cross-validation. Each fold finds its own graph, and all ridges share it."""
    losses = np.zeros(len(RIDGES))
    for train, test in KFold(3, shuffle=True, random_state=0).split(X):
        S = np.corrcoef(X[train].T)
        held_out = (X[test] - X[train].mean(axis=0)) / X[train].std(axis=0)
        Q = sg.solve_glasso(S, alpha).precision
        support = sg.Support(Q)
        for index, ridge in enumerate(RIDGES):
            Q = sg.solve_known_support(S, support, ridge=ridge, start=Q, tol=1e-4).precision
            losses[index] += np.sum(held_out @ Q * held_out) - len(test) * np.linalg.slogdet(Q)[1]
    return RIDGES[np.argmin(losses)]


def one_split(X: np.ndarray, seed: int) -> dict[str, float]:
    """Each method's negative log-likelihood of a test row, in nats for each gene."""
    genes = np.random.default_rng(seed).permutation(X.shape[1])[:N_GENES]
    train, test = train_test_split(X[:, genes], test_size=0.2, random_state=seed)
    mean, deviation = train.mean(axis=0), train.std(axis=0)
    train, test = (train - mean) / deviation, (test - mean) / deviation

    alpha = sg.select_alpha(train, sg.GMRF(sg.Glasso()), n_neighbors=NEIGHBOURS).best
    ridge = choose_ridge(train, alpha)
    precisions = (
        sg.Glasso(1.0),
        sg.Glasso(alpha),
        sg.DebiasedGlasso(alpha),
        sg.DebiasedGlasso(alpha, ridge=ridge),
        None,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        models = [sg.GMRF(precision).fit(train) for precision in precisions]
    losses = {
        name: -model.score(test) / len(genes) for name, model in zip(METHODS, models, strict=True)
    }
    nonzeros = np.count_nonzero(models[1].precision_) / len(genes)
    return losses | {"alpha": alpha, "ridge": ridge, "nonzeros": nonzeros, "warnings": len(caught)}


def report(results: dict[str, list[dict[str, float]]], folder: Path) -> None:
    table = [
        f"| Set | {' | '.join(METHODS)} | Ridge beats lasso | α | Ridge | Nonzeros | Warnings |",
        "|---" * (len(METHODS) + 6) + "|",
    ]
    figure = Figure(figsize=(7.5, 2.6), layout="constrained")
    panels = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    for axes, (name, splits) in zip(panels, results.items(), strict=True):
        column = {key: np.array([split[key] for split in splits]) for key in splits[0]}
        cells = [f"{column[method].mean():.3f} ± {column[method].std():.3f}" for method in METHODS]
        wins = np.sum(column["Debiased with ridge"] < column["Graphical lasso"])
        table.append(
            f"| {name} | {' | '.join(cells)} | {wins} of {len(splits)} "
            f"| {column['alpha'].mean():.2f} | {np.median(column['ridge']):g} "
            f"| {column['nonzeros'].mean():.1f} | {column['warnings'].sum()} |"
        )
        for row, method in enumerate(METHODS):
            axes.errorbar(column[method].mean(), row, xerr=column[method].std(), fmt="o", capsize=3)
        axes.set_title(name)
        axes.grid(axis="x", alpha=0.3)
    panels[0].set_yticks(range(len(METHODS)), METHODS)
    panels[0].invert_yaxis()
    figure.supxlabel("Test negative log-likelihood (nats per gene; lower is better)", size="medium")
    figure.savefig(folder / "gene_expression.png", dpi=110)
    (folder / "table.md").write_text("\n".join(table) + "\n", encoding="utf-8")
    print(*table, sep="\n")


def main() -> None:
    parser = parser_for(__doc__, "gene_expression")
    parser.add_argument("--splits", type=int, default=30)
    arguments = parser.parse_args()
    if arguments.quick:
        precision = diffusion_precision((7, 7), random_state=0)
        sets, n_splits = {"synthetic": sample_gmrf(precision, 60, random_state=0)}, 2
    else:
        sets, n_splits = {name: expression_levels(name) for name in SETS}, arguments.splits
    folder = output_folder(arguments)
    ledger = Ledger(folder / "splits.json")
    results: dict[str, list[dict[str, float]]] = {name: [] for name in sets}
    with progress("Splits", n_splits * len(sets), show=True) as meter:
        for seed in range(n_splits):
            for name, X in sets.items():
                results[name].append(ledger.get(f"{name}/{seed}", partial(one_split, X, seed)))
                meter.advance()
    report(results, folder)


if __name__ == "__main__":
    main()
