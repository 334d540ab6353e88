"""The default fit of simulated days whose minutes come in bouts, with 3 + 3 true components."""

import argparse

import numpy as np
from common import header, row
from truths import with_bouts

import gmfpca

MEMORIES = (0.8, 0.93, 0.97, 0.98)  # of the slowest autoregression, from one minute to the next
SIZE = {"n_subjects": 200}


def figures(shapes: str, memory: float, seed: int) -> list[float]:
    """Return the inflation, the coverage, each level's variance over its truth, and the extras."""
    if shapes == "days":
        base = gmfpca.simulate_activity(**SIZE, n_days=5, seed=seed)
    else:
        paper = {"n_visits": 5, "n_points": 1440, "case": 2, "intercept": -1}
        base = gmfpca.simulate("binomial", **SIZE, **paper, seed=seed)
    made = with_bouts(base, memory, seed)
    fit, true = gmfpca.fit(made.curves, "binomial", periodic=shapes == "days"), made.truth
    (lower, upper), eta = fit.intervals(link=True), true.linear_predictor()
    ratios = [
        lv.eigenvalues.sum() / true.levels[k].scores.var().sum() for k, lv in fit.levels.items()
    ]
    extra = sum(len(level.eigenvalues) - 3 for level in fit.levels.values())
    return [fit.inflation, 100 * np.mean((lower < eta) & (eta < upper)), *ratios, extra]


def main() -> None:
    """Print a row for each set of shapes and length of bouts, with Monte Carlo errors."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    seeds = range(parser.parse_args().replicates)
    header("shapes", "memory", "inflation", "coverage, %", "subject", "visit", "most extra")
    for shapes in ("days", "paper's case 2"):
        for memory in MEMORIES:
            found = np.array([figures(shapes, memory, seed) for seed in seeds])
            errors = found.std(axis=0, ddof=1) / np.sqrt(len(found))
            cells = zip(found.mean(axis=0), errors, (1, 1, 2, 2), strict=False)
            texts = (f"{mean:.{digits}f}±{error:.{digits}f}" for mean, error, digits in cells)
            row(shapes, memory, *texts, int(found[:, -1].max()))


if __name__ == "__main__":
    main()
