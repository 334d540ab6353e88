"""How time and memory grow with threads, subjects, visits and points; and a billion observations.

Each size runs in a process of its own. Memory is the growth of the peak resident size over that of
a tiny fit, so it counts the data and leaves out the libraries.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from common import compile_kernels, header, peak_gigabytes, row, timed
from threadpoolctl import threadpool_limits

import gmfpca
from gmfpca.numerics.workers import Workers

BASE = (2000, 4, 500)


def one_fit(subjects: int, visits: int, points: int) -> tuple[float, float, float, float]:
    """Return a fit's seconds, its added and its total gigabytes, and its MSE on 1,000 curves."""
    compile_kernels()
    before = peak_gigabytes()
    made = gmfpca.simulate(
        "binomial", n_subjects=subjects, n_visits=visits, n_points=points, seed=1
    )
    fit, seconds = timed(gmfpca.fit, made.curves, "binomial", n_components=4)
    peak, rows = peak_gigabytes(), slice(1000)
    error = np.mean((fit.linear_predictor(rows) - made.truth.linear_predictor(rows)) ** 2)
    return seconds, peak - before, peak, float(error)


def apart(*shape: int) -> tuple[float, float, float, float]:
    """Run `one_fit` in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(one_fit, *shape).result()


def sizes() -> None:
    """Multiply each dimension by ten."""
    header("subjects x visits x points", "seconds", "times", "GB", "times")
    shapes = [BASE, *(np.where(np.eye(3), 10, 1) * BASE).tolist()]
    costs = np.array([apart(*shape)[:2] for shape in shapes])
    for shape, (seconds, memory), growth in zip(shapes, costs, costs / costs[0], strict=True):
        figures = f"{seconds:.1f}", f"{growth[0]:.1f}", f"{memory:.2f}", f"{growth[1]:.1f}"
        row(" x ".join(map("{:,}".format, shape)), *figures)


def threads() -> None:
    """Compare one thread with two; independent matrix products show what the machine allows."""
    curves = gmfpca.simulate("binomial", n_subjects=2000, n_visits=7, n_points=1440, seed=1).curves
    gmfpca.sample(compile_kernels(), draws=4, tune=1)
    fit = gmfpca.fit(curves, "binomial", n_components=4)
    matrices = [np.ones((1000, 1000), np.float32)] * 200

    def products(n_jobs: int) -> None:
        with threadpool_limits(1), Workers(n_jobs) as workers:
            sum(workers.map(lambda matrix: (matrix @ matrix.copy())[0, 0], matrices))

    works = {
        "fit": lambda n: gmfpca.fit(curves, "binomial", n_components=4, n_jobs=n),
        "sample": lambda n: gmfpca.sample(fit, chains=2, tune=10, draws=30, seed=1, n_jobs=n),
        "matrix products": products,
    }
    header("work", "one thread, s", "two, s", "speed-up")
    for name, work in works.items():
        one, two = (min(timed(work, n)[1] for _ in range(2)) for n in (1, 2))
        row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")


def billion() -> None:
    """Fit 100,000 subjects x 7 days x 1,440 minutes."""
    seconds, _, peak, error = apart(100_000, 7, 1440)
    print(f"\nA billion observations: {seconds:.0f} s, {peak:.1f} GB in all, MSE {error:.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sizes, threads, billion)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
