"""How well `functional_cox` recovers the four known surfaces of the additive model's paper.

Errors are mean squared errors over the surface, as a share of the true surface's mean square:
"error" is the median over the replicates, and "bias" that of the average estimate.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gmfpca

DATA = Path(__file__).resolve().parents[2] / "shared" / "data" / "nhanes_active_50plus.csv.gz"
SURFACES = ("2x", "xs", "x^3s", "sin(xs)")
MODELS = ("additive", "linear")


def nhanes_model() -> Any:
    """Return a model whose curves, baseline hazard and censoring the simulation imitates."""
    if not DATA.exists():
        sys.exit(f"--nhanes needs {DATA}, which is absent.")
    curves = gmfpca.read_curves(DATA, subject="SEQN", visit="day").coarsen(15, "mean")
    return gmfpca.functional_cox(
        curves, "permth_exm", "mortstat", transform="quantile", periodic=True
    )


def study(surface: str, n_subjects: int, replicates: int, like: Any) -> dict[str, float]:
    """Fit both models to each replicate of one surface."""
    errors: dict[str, list[np.ndarray]] = {model: [] for model in MODELS}
    for seed in range(replicates):
        simulated = gmfpca.simulate_survival(surface, n_subjects=n_subjects, like=like, seed=seed)
        truth = simulated.truth.surface
        size = np.sqrt(np.mean(truth.to_numpy() ** 2))
        for model in MODELS:
            fit = gmfpca.functional_cox(simulated.curves, "time", "event", model=model)
            error = (fit.surface(truth.columns) - truth).to_numpy()
            errors[model].append(error / size)
    row = {}
    for model, found in errors.items():
        row[f"{model} error"] = np.median(np.mean(np.square(found), axis=(1, 2)))
        row[f"{model} bias"] = np.mean(np.mean(found, axis=0) ** 2)
    return row


def main() -> None:
    """Print a row for each surface."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=5000)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--nhanes", action="store_true", help="imitate NHANES, as the paper does")
    arguments = parser.parse_args()
    like = nhanes_model() if arguments.nhanes else None
    rows = {name: study(name, arguments.subjects, arguments.replicates, like) for name in SURFACES}
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main()
