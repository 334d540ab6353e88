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
from gmfpca.sampling.native.gradient import SCRATCH_ROWS, Functions, log_likelihood, padded, stage

SUBJECTS, VISITS, POINTS, COMPONENTS, GRADIENTS = 1000, 7, 1440, 10, 4
rng = np.random.default_rng(0)
basis = rng.normal(0, 0.2, (2 * COMPONENTS, POINTS)).astype(np.float32)


@numba.njit
def sweep(functions: Functions, y: np.ndarray, size: np.ndarray, scores: np.ndarray) -> None:
    """Take each subject's gradients; the last comes with its log likelihood."""
    cells, offset = np.zeros((VISITS, 1, 3, POINTS), y.dtype), np.zeros((1, 1, 1), y.dtype)
    rows = np.zeros((SCRATCH_ROWS, POINTS), y.dtype)
    design, gradient = np.ones((VISITS, 1)), np.empty_like(scores)
    for subject in y:
        stage(functions, (subject[None], size[None], offset), design, 0, VISITS, cells)
        for step in range(GRADIENTS):
            log_likelihood(functions, cells, scores, step == GRADIENTS - 1, rows, gradient)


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
    parts = (np.zeros((1, POINTS)), basis[:COMPONENTS], basis[COMPONENTS:])
    functions = Functions(
        get_family(name).form, COMPONENTS, *(padded(part, np.float32) for part in parts)
    )
    y = rng.integers(2, size=(SUBJECTS, VISITS, POINTS)).astype(np.float32)
    size = np.ones((1, POINTS), np.float32)
    scores = rng.normal(size=(VISITS, len(basis)))
    return best(lambda: sweep(functions, y, size, scores), GRADIENTS * y.size, 1)


with threadpool_limits(1):
    least = min(map(limit, (8, 16, 32, 64, 128)))
header("family", "pass", "limit", "ratio")
for name in ("binomial", "poisson"):
    taken = ours(name)
    row(name, f"{taken:.2f}", f"{least:.2f}", f"{taken / least:.2f}")
