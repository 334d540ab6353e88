"""Recovery, time and memory of `sfpca` in the simulations of Shou et al. (2013), section 4.

The paper's functions are rescaled to unit norm here, so that the eigenvalues are 1, 1/2, 1/4 and
1/8 at every level.
"""

import argparse
import resource
import time

import numpy as np
import pandas as pd

import gmfpca


def eigenfunctions(grid: np.ndarray, order: list[int]) -> list[np.ndarray]:
    """Return the three levels' functions; ``order`` lists the last level's polynomial degrees."""
    turn = 2 * np.pi * grid
    levels = [
        [np.sin(turn), np.cos(turn), np.sin(2 * turn), np.cos(2 * turn)],
        [np.sin(3 * turn), np.cos(3 * turn), np.sin(4 * turn), np.ones_like(grid)],
        np.polynomial.legendre.legvander(2 * grid - 1, 3).T[order],
    ]
    return [level / np.sqrt(np.mean(np.square(level), axis=1))[:, None] for level in levels]


def simulate(design: str, n_points: int, noise: float, seed: int) -> tuple[gmfpca.Curves, list]:
    """Draw 200 x 20 crossed or 50 x 5 x 5 nested curves, with their eigenfunctions."""
    rng, grid = np.random.default_rng(seed), np.arange(1, n_points + 1) / n_points
    if design == "a + b":
        a, b = np.indices((200, 20)).reshape(2, -1)
        functions = eigenfunctions(grid, [1, 2, 3, 0])
    else:
        a, b = np.arange(1250) // 25, np.arange(1250) // 5
        functions = eigenfunctions(grid, [0, 1, 2, 3])
    sd = np.sqrt(0.5 ** np.arange(4))
    scores = [rng.normal(0, sd, (codes.max() + 1, 4))[codes] for codes in (a, b, np.arange(len(a)))]
    values = np.hstack(scores) @ np.vstack(functions)
    for curve in values if noise else ():
        curve += rng.normal(0, np.sqrt(noise), n_points)
    return gmfpca.Curves(values, a, grid=grid, covariates={"a": a, "b": b}), functions


def main() -> None:
    """Print each eigenfunction's median cosine with the truth, and the cost of a fit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=5)
    parser.add_argument("--points", type=int, default=35_000, help="of the nested curves")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    for design, n_points in (("a + b", 100), ("a/b", options.points)):
        for smooth, noise in ((False, 0.0), (True, 1.0)):
            cosines, seconds, noises = [], [], []
            for seed in range(options.replicates):
                curves, truth = simulate(design, n_points, noise, seed)
                start = time.perf_counter()
                fit = gmfpca.sfpca(
                    curves, design, n_components=4, smooth=smooth, n_jobs=options.jobs
                )
                seconds.append(time.perf_counter() - start)
                found = np.array([level.eigenfunctions.T for level in fit.levels.values()])
                cosines.append(np.abs(np.mean(found * truth, axis=2)))
                noises.append(fit.noise_variance)
                names = list(fit.levels)
                del curves, fit
            print(
                f"\n{design}, {n_points:,} points, smooth={smooth}: {np.median(seconds):.1f} s; "
                f"noise variance {np.mean(noises):.3f} (truth {noise:g})"
            )
            print(pd.DataFrame(np.median(cosines, axis=0), names, [1, 2, 3, 4]).round(3))
    print(f"\nPeak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
