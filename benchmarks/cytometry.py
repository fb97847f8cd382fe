"""How well mixtures agree with the gates that studies drew on their cytometry samples.

K is the number of gates, and one more if some cells lie in none. The adjusted Rand index (ARI) is
taken on the gated cells, and averaged over seeds.
"""

import json
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import scalegmrf as sg
from examples.bsds import output_folder, parser_for

MODELS = {
    "scikit-learn": GaussianMixture,
    "The default": sg.GMRFMixture,
    "Student t": partial(sg.GMRFMixture, degrees_of_freedom="auto"),
}
Sample = tuple[np.ndarray, np.ndarray]


def read_samples() -> dict[str, Sample]:
    """Each one's cells, and their gates, numbered from 1 with 0 for none."""
    if "SCALEGMRF_DATA" not in os.environ:
        raise SystemExit("Set SCALEGMRF_DATA as docs/benchmarks.md describes, or pass --quick.")
    samples = {}
    for path in sorted(Path(os.environ["SCALEGMRF_DATA"], "cytometry").glob("*.npz")):
        with np.load(path) as file:
            samples[path.stem] = file["X"].astype(np.float64), file["y"]
    return samples


def simulated_sample() -> Sample:
    gates = np.arange(600) % 3
    return np.random.default_rng(0).normal(4 * np.eye(3)[gates]).clip(0), gates + 1


def agreement(name: str, sample: Sample, seed: int) -> float:
    X, gates = sample
    found = MODELS[name](len(set(gates)), random_state=seed).fit(X).predict(X[gates > 0])
    return float(adjusted_rand_score(gates[gates > 0], found))


def main() -> None:
    parser = parser_for(__doc__, "cytometry")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    samples = {"simulated": simulated_sample()} if arguments.quick else read_samples()
    results, seeds = {}, range(1 if arguments.quick else arguments.seeds)
    print(f"| Sample | Cells × markers | {' | '.join(MODELS)} |\n{'|---' * (2 + len(MODELS))}|")
    for name, sample in samples.items():
        results[name] = [np.mean([agreement(model, sample, s) for s in seeds]) for model in MODELS]
        cells, (m, n) = " | ".join(f"{ari:.2f}" for ari in results[name]), sample[0].shape
        print(f"| `{name}` | {m:,} × {n} | {cells} |", flush=True)
    print("| Mean | |", " | ".join(f"{ari:.3f}" for ari in np.mean([*results.values()], 0)), "|")
    (output_folder(arguments) / "cytometry.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
