"""The default fit and the paper's method, beside an oracle that knows the true functions."""

import argparse
from functools import partial

import numpy as np
from common import compile_kernels, header, row, timed
from truths import ise, mse, oracle, with_other_shapes

import gmfpca

# Family, the paper's case (or None for other shapes), visits, intercept, and bin widths.
SETTINGS = {
    "binary, case 1": ("binomial", 1, 10, 0, (0.05, 0.02, 0.2)),
    "binary, case 2": ("binomial", 2, 10, 0, (0.05,)),
    "Poisson, case 1": ("poisson", 1, 10, 0, (0.05, 0.02, 0.2)),
    "Poisson, case 2": ("poisson", 2, 10, 0, (0.05,)),
    "binary, 2 visits, case 1": ("binomial", 1, 2, 0, (0.05,)),
    "binary, 2 visits, case 2": ("binomial", 2, 2, 0, (0.05,)),
    "binary, intercept -3.5, case 1": ("binomial", 1, 10, -3.5, (0.05,)),
    "binary, intercept -3.5, case 2": ("binomial", 2, 10, -3.5, (0.05,)),
    "binary, trends and bumps": ("binomial", None, 10, 0, (0.05,)),
    "Poisson, trends and bumps": ("poisson", None, 10, 0, (0.05,)),
}


def figures(setting: tuple, width: float, seed: int) -> list[float]:
    """Return the MSEs of the paper's method, an oracle and the default with and without 4 + 4.

    Then follow the last one's number of components, its inflation and seconds, and its ISEs.
    """
    family, case, visits, intercept, _ = setting
    shape = {"n_subjects": 1000, "n_visits": visits, "n_points": 101}
    made = (
        gmfpca.simulate(family, **shape, case=case, intercept=intercept, seed=seed)
        if case
        else with_other_shapes(family, 1000, seed)
    )
    fit = partial(gmfpca.fit, made.curves, family, bin_width=width, progress=False)
    paper, told = fit(n_components=4, calibrate=False, refine=False), fit(n_components=4)
    default, seconds = timed(fit)
    errors = [mse(each, made.truth) for each in (paper, oracle(told, made.truth), told, default)]
    count = sum(len(level.eigenvalues) for level in default.levels.values())
    inflation = max(told.inflation, default.inflation)
    return [*errors, count, inflation, seconds, *ise(default, made.truth)]


def main() -> None:
    """Print a row for each setting and bin width."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2)
    seeds = range(parser.parse_args().replicates)
    compile_kernels("binomial"), compile_kernels("poisson")
    header(
        *("setting", "bins", "oracle", "paper's method", "4 + 4", "default"),
        *("components", "inflation", "largest ISE", "seconds"),
    )
    for name, setting in SETTINGS.items():
        for width in setting[-1]:
            mean = np.mean([figures(setting, width, seed) for seed in seeds], axis=0)
            excess = (f"{error / mean[1] - 1:+.1%}" for error in mean[[0, 2, 3]])
            rest = f"{mean[4]:g}", f"{mean[5]:g}", f"{mean[7:].max():.3f}", f"{mean[6]:.1f}"
            row(name, f"{width:.0%}", f"{mean[1]:.4f}", *excess, *rest)


if __name__ == "__main__":
    main()
