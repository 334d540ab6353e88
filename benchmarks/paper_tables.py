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
BASE = {"subjects": 1000, "visits": 10, "bin_width": 0.05, "intercept": 0}
TITLES = {
    "subjects": "Subjects (tables 1 and S.1)",
    "visits": "Visits (tables S.2 and S.3)",
    "bin_width": "Bin width (tables S.4 and S.5)",
    "intercept": "Intercept (tables S.6 and S.7)",
}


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


def show(ours: np.ndarray) -> None:
    """Print the tables, with figures above the paper's in bold; each setting stands once."""
    worse = ours.round(3) > PAPER[FIGURES].to_numpy()[:, None]
    header("above the paper's", "MSE", "ISE")
    for k, name in enumerate(METHODS):
        row(name, *(f"{w.sum()} of {w.size}" for w in (worse[:, k, 0], worse[:, k, 1:])))
    varied = (PAPER[list(BASE)] != pd.Series(BASE)).idxmax(axis=1)
    for factor, title in TITLES.items():
        print(f"\n## {title}")
        header("curves", factor.replace("_", " "), "", *FIGURES)
        for at, setting in PAPER[varied == factor].iterrows():
            kind = f"{'binary' if setting['family'] == 'binomial' else 'Poisson'} {setting['case']}"
            row(kind, f"{setting[factor]:g}", "paper", *map("{:.3f}".format, setting[FIGURES]))
            for k, name in enumerate(METHODS):
                cells = zip(ours[at, k], worse[at, k], strict=True)
                row("", "", name, *(f"**{x:.3f}**" if bad else f"{x:.3f}" for x, bad in cells))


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
    show(np.reshape(results, (arguments.replicates, len(PAPER), 2, -1)).mean(axis=0))


if __name__ == "__main__":
    main()
