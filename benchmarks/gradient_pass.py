"""The sampler's gradient pass beside its limit, on one core, in nanoseconds an observation.

The limit is two float32 matrix products and one exponential, by BLAS and NumPy, on a block that
stays in cache. The pass streams NHANES-shaped subjects from memory, and lays each out once for the
several gradients of a transition.
"""

import timeit
from collections.abc import Callable

import numba
import numpy as np
from common import header, row
from threadpoolctl import threadpool_limits

from gmfpca.families import get_family
from gmfpca.sampling.native.gradient import SCRATCH_ROWS, Functions, Runs, log_likelihood, stage
from gmfpca.sampling.native.packing import pack_functions

SUBJECTS, VISITS, POINTS, COMPONENTS, GRADIENTS = 1000, 7, 1440, 10, 4
rng = np.random.default_rng(0)
basis = rng.normal(0, 0.2, (2 * COMPONENTS, POINTS)).astype(np.float32)


@numba.njit
def sweep(functions: Functions, runs: Runs, cells: tuple, scores: np.ndarray) -> None:
    """Take each subject's gradients; the last comes with its log likelihood."""
    staged, gradient = np.zeros((VISITS, 3, POINTS), np.float32), np.empty_like(scores)
    scratch = np.zeros((SCRATCH_ROWS, POINTS), np.float32), np.zeros(COMPONENTS)
    design = np.ones((SUBJECTS * VISITS, 1))
    for curves in np.arange(SUBJECTS * VISITS).reshape(SUBJECTS, VISITS):
        stage(functions, (cells,), design, curves, staged)
        for step in range(GRADIENTS):
            last = step == GRADIENTS - 1
            log_likelihood(functions, runs, staged, scores, last, scratch, gradient)


def best(work: Callable[[], object], observations: int, number: int) -> float:
    """Return the best of several runs."""
    return min(timeit.repeat(work, number=number, repeat=7)) / number / observations * 1e9


def limit(n_curves: int) -> float:
    """Time the limit on a block of that many curves."""
    scores = rng.normal(size=(n_curves, len(basis))).astype(np.float32)
    cells = np.empty((n_curves, POINTS), np.float32)
    return best(lambda: np.exp(np.matmul(scores, basis, cells), cells) @ basis.T, cells.size, 200)


def ours(name: str) -> float:
    """Time the pass for a family."""
    fixed, form = np.zeros((1, POINTS)), get_family(name).form
    functions = pack_functions([fixed], [basis], COMPONENTS, [form], [1], np.float32)
    upper, own = np.arange(COMPONENTS)[None], COMPONENTS * np.arange(1, VISITS + 1)
    runs = Runs(np.array([0, VISITS]), upper.astype(np.uint32), np.ones(upper.shape), own)
    y = rng.integers(2, size=(1, SUBJECTS * VISITS, POINTS)).astype(np.float32)
    cells = y, np.ones((1, 1, POINTS), np.float32), np.zeros((1, 1, 1), np.float32)
    scores = rng.normal(size=(VISITS + 1) * COMPONENTS)
    return best(lambda: sweep(functions, runs, cells, scores), GRADIENTS * y.size, 1)


with threadpool_limits(1):
    least = min(map(limit, (8, 16, 32, 64, 128)))
header("family", "pass", "limit", "ratio")
for name in ("binomial", "poisson"):
    taken = ours(name)
    row(name, f"{taken:.2f}", f"{least:.2f}", f"{taken / least:.2f}")
