"""The refined fit beside an oracle that knows the true functions and eigenvalues."""

import argparse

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
    """Return the default's, the refined and the oracle's MSE, the seconds, and the ISEs."""
    family, case, visits, intercept, _ = setting
    shape = {"n_subjects": 1000, "n_visits": visits, "n_points": 101}
    made = (
        gmfpca.simulate(family, **shape, case=case, intercept=intercept, seed=seed)
        if case
        else with_other_shapes(family, 1000, seed)
    )
    options = {"bin_width": width, "n_components": 4, "progress": False}
    default = gmfpca.fit(made.curves, family, **options)
    refined, seconds = timed(gmfpca.fit, made.curves, family, refine=True, **options)
    fits = (default, refined, oracle(refined, made.truth))
    return [*(mse(fit, made.truth) for fit in fits), seconds, *ise(refined, made.truth)]


def main() -> None:
    """Print a row for each setting and bin width."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2)
    seeds = range(parser.parse_args().replicates)
    compile_kernels("binomial"), compile_kernels("poisson")
    header("setting", "bins", "default", "refined", "oracle", "excess", "largest ISE", "seconds")
    for name, setting in SETTINGS.items():
        for width in setting[-1]:
            mean = np.mean([figures(setting, width, seed) for seed in seeds], axis=0)
            errors, excess = map("{:.4f}".format, mean[:3]), f"{mean[1] / mean[2] - 1:.1%}"
            row(name, f"{width:.0%}", *errors, excess, f"{mean[4:].max():.3f}", f"{mean[3]:.1f}")


if __name__ == "__main__":
    main()
