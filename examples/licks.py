"""Licking in trials, within sessions, within mice: three levels of binary curves.

The data are those of Jeong et al. (2022), in the R package fastFMM. Give a table with a row for
each trial: id, session, trial, and a 0/1 column for each time.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

import gmfpca


def main() -> None:
    """Decompose the trials, and predict the second half of some from their first."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", type=Path)
    parser.add_argument("--columns", help="the curve's columns, as FIRST:LAST")
    parser.add_argument("--out", type=Path, default=Path())
    options = parser.parse_args()
    # A trial without a lick is an observation like any other.
    warnings.filterwarnings("ignore", ".*curves are all zero", gmfpca.FitWarning)

    curves = gmfpca.read_curves(options.trials, "id", ["session", "trial"], columns=options.columns)
    fit = gmfpca.fit(curves, "binomial", formula="(1 | subject/session)")
    print(fit.summary(), fit.variance_shares.round(2), sep="\n\n")
    gmfpca.export(fit, options.out)
    gmfpca.plot.eigenfunctions(fit)[0].figure.savefig(options.out / "eigenfunctions.png")

    later = np.arange(len(curves)) % 5 == 0
    earlier = gmfpca.fit(curves[~later], "binomial", formula="(1 | subject/session)")
    hidden = np.broadcast_to(curves.grid >= np.median(curves.grid), curves[later].values.shape)
    for known in (False, True):
        predicted = gmfpca.predict(earlier, curves[later].mask(hidden), known=known).fitted()
        brier = np.mean((predicted - curves[later].values)[hidden] ** 2)
        print(f"Brier score of the hidden halves, with known={known}: {brier:.4f}")


if __name__ == "__main__":
    main()
