"""One subject's algebra in the sampler, compiled.

Its scores are ``centre + z`` times its roots, where ``root[j, k, a]`` is the weight of z[k] in
score a of visit j. The subject's own part of z and of the scores is repeated in every visit.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import leaf_kernel, span


@leaf_kernel
def gather(roots: np.ndarray, first: int, n_top: int, root: np.ndarray) -> None:
    """Copy a subject's roots out of the block's, whose curves come last; zeros stay in place."""
    for k in span(0, len(roots)):
        for a in span(0 if k < n_top else n_top, len(roots)):
            if a <= k or k < n_top <= a:
                for j in span(0, len(root)):
                    root[j, k, a] = roots[k, a, np.uintp(first) + j]


@leaf_kernel
def colour(root: np.ndarray, centre: np.ndarray, z: np.ndarray, scores: np.ndarray) -> None:
    """Fill in the scores that z stands for."""
    for j in range(len(z)):
        for a in range(z.shape[1]):
            scores[j, a] = 0.0
        for k in range(z.shape[1]):
            weight = centre[j, k] + z[j, k]
            for a in range(z.shape[1]):
                scores[j, a] += root[j, k, a] * weight


@leaf_kernel
def uncolour(
    root: np.ndarray, n_top: int, centre: np.ndarray, scores: np.ndarray, z: np.ndarray
) -> None:
    """Invert `colour`: each level's block of a root is triangular."""
    size = z.shape[1]
    for j in range(len(z)):
        for a in range(size):
            z[j, a] = scores[j, a]
        for low, high in ((0, n_top), (n_top, size)):
            for k in range(high - 1, low - 1, -1):
                weight = z[j, k] * (1 / root[j, k, k])
                for a in span(low, k):
                    z[j, a] -= root[j, k, a] * weight
                for a in span(high, size):
                    z[j, a] -= root[j, k, a] * weight
                z[j, k] = weight - centre[j, k]


@leaf_kernel
def whiten(root: np.ndarray, n_top: int, gradient: np.ndarray, out: np.ndarray) -> None:
    """Fill in the gradient in z, given each visit's part of that in the scores."""
    for j in range(len(out)):
        for k in range(out.shape[1]):
            total = 0.0
            for a in range(out.shape[1]):
                total += root[j, k, a] * gradient[j, a]
            out[j, k] = total
    for k in range(n_top):
        total = 0.0
        for j in range(len(out)):
            total += out[j, k]
        for j in range(len(out)):
            out[j, k] = total


@leaf_kernel
def log_volume(root: np.ndarray, n_top: int) -> float:
    """Return the log of the Jacobian from z to the scores."""
    total, product = 0.0, 1.0
    for j in range(len(root)):
        for a in range(n_top if j else 0, root.shape[1]):
            product *= root[j, a, a]
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@leaf_kernel
def add_pull(
    root: np.ndarray,
    n_top: int,
    scores: np.ndarray,
    z: np.ndarray,
    force: np.ndarray,
    work: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Add how fast the log density of z falls as each prior precision grows; ``work`` is scratch.

    ``force`` is the log density's gradient in z. With r a score's row of the root R, its precision
    moves the centre by R r times the score's mean, and R by R times a triangle of r r'.
    """
    size, rest, total = len(pull), work[0], work[1]
    for j in range(len(z)):
        for a in range(size):
            rest[a], total[a] = scores[j, a], scores[j, a] ** 2 / 2
        for place in range(size):
            k = (place + n_top) % size  # the order of elimination
            half, pushed = z[j, k] / 2, force[j, k]
            for a in range(size):
                r = root[j, k, a]
                total[a] += r * (pushed * (rest[a] - r * half) + r / 2)
                rest[a] -= 2 * r * half
        for a in range(n_top if j else 0, size):
            pull[a] += total[a]
