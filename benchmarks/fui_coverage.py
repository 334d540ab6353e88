"""Coverage of fui's 95% bands in the simulations of Cui, Leroux, Smirnova and Crainiceanu."""

import argparse
import warnings

import numpy as np
from scipy import special, stats

import gmfpca


def true_coefficients(shape: str, s: np.ndarray) -> np.ndarray:
    """Return the intercept and slope, 2 x points; each bump is a normal density."""
    bump, turn = stats.norm.pdf, 2 * np.pi * s
    if shape == "S1":
        return np.array([-0.15 - 0.1 * np.sin(turn) - 0.1 * np.cos(turn), bump(s, 0.6, 0.15) / 20])
    slope = bump(s, 0.2, 0.1) / 60 + bump(s, 0.35, 0.1) / 200
    slope += bump(s, 1, 0.07) / 60 - bump(s, 0.65, 0.06) / 250
    return np.array([0.53 + 0.06 * np.sin(1.5 * turn) - 0.03 * np.sin(3.25 * turn), slope])


def simulate(
    family: str, beta: np.ndarray, n_subjects: int, n_visits: int, rng: np.random.Generator
) -> gmfpca.Curves:
    """Draw curves with the baseline signal-to-noise ratios: 0.5 for subjects, 1 for noise."""
    s = np.linspace(0, 1, beta.shape[1])
    subject = np.repeat(np.arange(n_subjects), np.maximum(rng.poisson(n_visits, n_subjects), 1))
    x = rng.normal(0, 2, len(subject))
    fixed = beta[0] + np.outer(x, beta[1])
    shapes = np.array([1.5 - np.sin(2 * np.pi * s) - np.cos(2 * np.pi * s), np.sin(4 * np.pi * s)])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    random = (rng.normal(0, [np.sqrt(2), 1], (n_subjects, 2)) @ shapes)[subject]
    eta = fixed + random * fixed.std() / random.std() / 0.5
    y = rng.normal(eta, eta.std()) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    return gmfpca.Curves(y, subject, grid=s, covariates={"x": x})


def main() -> None:
    """Print each setting's coverage, for the intercept and the slope."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=["gaussian", "binomial"])
    parser.add_argument("--shapes", nargs="+", default=["S1", "S2"], choices=["S1", "S2"])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--subjects", type=int, default=50)
    parser.add_argument("--visits", type=int, default=5)
    parser.add_argument("--points", type=int, default=50)
    parser.add_argument("--n-boot", type=int)
    parser.add_argument("--n-jobs", type=int)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gmfpca.FitWarning)
    print("| family | shape | pointwise: intercept | slope | joint: intercept | slope | warned |")
    print("|---|---|---|---|---|---|---|")
    for family in args.families:
        for shape in args.shapes:
            beta, results = true_coefficients(shape, np.linspace(0, 1, args.points)), []
            for replicate in range(args.replicates):
                rng = np.random.default_rng([replicate, int(shape[1])])
                curves = simulate(family, beta, args.subjects, args.visits, rng)
                options = {"n_boot": args.n_boot, "seed": rng, "n_jobs": args.n_jobs}
                fit = gmfpca.fui(curves, "x + (1 | subject)", family, progress=False, **options)
                pointwise, joint = (
                    (lower <= beta.T) & (upper >= beta.T)
                    for lower, upper in (fit.bands(joint=False), fit.bands())
                )
                results.append([*pointwise.mean(), *joint.all(), bool(fit.warnings)])
            shares = " | ".join(f"{share:.1%}" for share in np.mean(results, axis=0))
            print(f"| {family} | {shape} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
