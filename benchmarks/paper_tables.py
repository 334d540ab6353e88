"""Tables 1 and S.1-S.7 of the GM-FPCA paper: its figures, its method's here, and the default's.

paper_figures.csv holds the published means over 20 replicates, a row for each setting.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, row
from joblib import Memory, Parallel, delayed
from truths import ise, mse

import gmfpca

PAPER = pd.read_csv(Path(__file__).with_name("paper_figures.csv"))
FIGURES = list(PAPER.columns[6:])
METHODS = ("unrefined", "default")
TABLE = Path(__file__).resolve().parents[1] / "docs" / "data" / "paper_tables.csv"


def errors(setting: pd.Series, seed: int) -> list[list[float]]:
    """Return the figures of the paper's method and of the default fit on one data set."""
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    made = gmfpca.simulate(
        setting["family"],
        n_subjects=setting["subjects"],
        n_visits=setting["visits"],
        n_points=101,
        case=setting["case"],
        intercept=setting["intercept"],
        seed=seed,
    )
    # The paper's shares are of its 100 intervals, not of the 101 points.
    options = {
        "bin_width": round(100 * setting["bin_width"]),
        "n_components": 4,
        "n_jobs": 1,
        "progress": False,
    }
    fit = partial(gmfpca.fit, made.curves, setting["family"], **options)
    fits = fit(calibrate=False, refine=False), fit()
    return [[mse(fit, made.truth), *ise(fit, made.truth)] for fit in fits]


def show(runs: np.ndarray) -> None:
    """Write every figure with its Monte Carlo error, and print how many exceed the paper's."""
    ours, errors = runs.mean(axis=0), runs.std(axis=0, ddof=1) / np.sqrt(len(runs))
    paper, settings = PAPER[FIGURES].to_numpy(), PAPER.drop(columns=FIGURES)
    table = settings.loc[settings.index.repeat(len(FIGURES))]
    table = table.assign(figure=FIGURES * len(PAPER), paper=paper.ravel(), replicates=len(runs))
    header("method", "MSE above the paper's", "median MSE over it", "ISE above", "clearly above")
    for k, name in enumerate(METHODS):
        table[name], table[f"{name}_error"] = ours[:, k].ravel(), errors[:, k].ravel()
        above = ours[:, k].round(3) > paper
        # The paper's figures are noisy too, about as much as the mean of 20 of ours.
        clear = ours[:, k] - paper > 2 * errors[:, k] * np.sqrt(1 + len(runs) / 20)
        counts = (f"{w.sum()} of {w.size}" for w in (above[:, 0], above[:, 1:], clear[:, 1:]))
        row(name, next(counts), f"{np.median(ours[:, k, 0] / paper[:, 0]):.2f}", *counts)
    table.round(4).to_csv(TABLE, index=False)


def main() -> None:
    """Fit every setting; each has seeds of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--cache", help="a folder that keeps finished fits, to stop and resume")
    arguments = parser.parse_args()
    work = errors if arguments.cache is None else Memory(arguments.cache, verbose=0).cache(errors)
    results = Parallel(-1)(
        delayed(work)(setting, 1000 * replicate + at)
        for replicate in range(arguments.replicates)
        for at, setting in PAPER.iterrows()
    )
    show(np.reshape(results, (arguments.replicates, len(PAPER), 2, -1)))


if __name__ == "__main__":
    main()
