"""One transition of every subject in a block, compiled.

A subject's scores are ``root @ (centre + z)``, with z nearly standard normal. Hamiltonian dynamics
rotate z exactly, and are kicked by the small remainder of the posterior. A *point* is one array:
its scores, and the likelihood's gradient there.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import kernel, leaf_kernel, span
from gmfpca.sampling.native.gradient import SCRATCH_ROWS, Functions, log_likelihood, stage

QUARTER_TURN = math.pi / 2
MAX_STEPS = 48  # bounds what one stiff subject costs
DIVERGENCE = 1000.0  # the energy error at which Stan, too, calls a trajectory divergent


@leaf_kernel
def _gather(roots: np.ndarray, first: int, n_top: int, root: np.ndarray) -> None:
    """Copy a subject's roots out of the block's, which come transposed; zeros stay in place."""
    for k in span(0, len(roots)):
        for a in span(0 if k < n_top else n_top, len(roots)):
            if a <= k or k < n_top <= a:
                for j in span(0, len(root)):
                    root[j, a, k] = roots[k, a, np.uintp(first) + j]


@leaf_kernel
def _colour(root: np.ndarray, centre: np.ndarray, z: np.ndarray, scores: np.ndarray) -> None:
    for j in range(len(z)):
        for a in range(z.shape[1]):
            total = 0.0
            for b in range(z.shape[1]):
                total += root[j, a, b] * (centre[j, b] + z[j, b])
            scores[j, a] = total


@leaf_kernel
def _uncolour(
    root: np.ndarray, n_top: int, centre: np.ndarray, scores: np.ndarray, z: np.ndarray
) -> None:
    """Invert `_colour`: each level's block of the root is upper triangular."""
    size = z.shape[1]
    for j in range(len(z)):
        for b in range(size):
            z[j, b] = 0.0
        for low, high in ((0, n_top), (n_top, size)):
            for a in range(high - 1, low - 1, -1):
                total = scores[j, a]
                for b in range(size):
                    total -= root[j, a, b] * z[j, b]
                z[j, a] = total / root[j, a, a]
        for b in range(size):
            z[j, b] -= centre[j, b]


@leaf_kernel
def _whiten(root: np.ndarray, n_top: int, gradient: np.ndarray, out: np.ndarray) -> None:
    """Multiply by the root's transpose; the subject's part is summed and repeated."""
    for j in range(len(out)):
        for b in range(out.shape[1]):
            out[j, b] = 0.0
        for a in range(out.shape[1]):
            entry = gradient[j, a]
            for b in range(out.shape[1]):
                out[j, b] += root[j, a, b] * entry
    for b in range(n_top):
        total = 0.0
        for j in range(len(out)):
            total += out[j, b]
        for j in range(len(out)):
            out[j, b] = total


@leaf_kernel
def _half_squares(rows: np.ndarray, weights: np.ndarray, n_top: int) -> float:
    total = 0.0
    for j in range(len(rows)):
        for a in range(n_top if j else 0, rows.shape[1]):
            total += rows[j, a] ** 2 * weights[a]
    return total / 2


@leaf_kernel
def _log_volume(root: np.ndarray, n_top: int) -> float:
    total, product = 0.0, 1.0
    for j in range(len(root)):
        for a in range(n_top if j else 0, root.shape[1]):
            product *= root[j, a, a]
            if not 1e-100 < product < 1e100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product)


@leaf_kernel
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        for a in range(out.shape[1]):
            out[j, a] = source[j, a]


@leaf_kernel
def _kick(
    root: np.ndarray,
    n_top: int,
    precision: np.ndarray,
    scores: np.ndarray,
    gradient: np.ndarray,
    z: np.ndarray,
    angle: float,
    momentum: np.ndarray,
    pull: np.ndarray,
    force: np.ndarray,
) -> None:
    for j in range(len(z)):
        for a in range(z.shape[1]):
            own = j == 0 or a >= n_top
            pull[j, a] = gradient[j, a] - (precision[a] * scores[j, a] if own else 0.0)
    _whiten(root, n_top, pull, force)
    for j in range(len(z)):
        for a in range(z.shape[1]):
            momentum[j, a] += angle * (force[j, a] + z[j, a])


@leaf_kernel
def _rotate(z: np.ndarray, momentum: np.ndarray, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for j in range(len(z)):
        for a in range(z.shape[1]):
            position = z[j, a]
            z[j, a] = cosine * position + sine * momentum[j, a]
            momentum[j, a] = cosine * momentum[j, a] - sine * position


@kernel
def transition(
    functions: Functions,
    given: tuple[np.ndarray, np.ndarray, np.ndarray],
    design: np.ndarray,
    starts: np.ndarray,
    roots: tuple[np.ndarray, np.ndarray],
    linear: np.ndarray,
    precisions: np.ndarray,
    momenta: np.ndarray,
    uniforms: np.ndarray,
    angles: np.ndarray,
    fresh: bool,
    points: np.ndarray,
    likelihoods: np.ndarray,
    report: np.ndarray,
) -> None:
    """Move each subject by HMC, then carry its z over to the proposed eigenvalues.

    ``roots``, ``precisions``, ``points`` and ``likelihoods`` are pairs of (current, proposed); a
    ``fresh`` point has no gradient yet. ``report`` gets each subject's energy error, steps, and log
    ratio for the proposal.
    """
    n_top, size, most = functions.n_top, linear.shape[1], 1
    for i in range(len(starts) - 1):
        most = max(most, starts[i + 1] - starts[i])
    width, ones = functions.fixed.shape[1], np.ones(size)
    real, precision = functions.fixed.dtype, precisions[0]
    cells = np.zeros((most, len(given[0]), 3, width), real)
    scratch = np.zeros((SCRATCH_ROWS, width), real)
    own_roots, work = np.zeros((most, size, size)), np.empty((5, most, size))
    for i in range(len(starts) - 1):
        rows, n = slice(starts[i], starts[i + 1]), starts[i + 1] - starts[i]
        stage(functions, given, design, starts[i], starts[i + 1], cells)
        root, centre, z, z_new = own_roots[:n], work[0][:n], work[1][:n], work[2][:n]
        pull, force, momentum = work[3][:n], work[4][:n], momenta[rows]
        scores, gradient = points[0, 0][rows], points[0, 1][rows]
        new_scores, new_gradient = points[1, 0][rows], points[1, 1][rows]
        likelihood = likelihoods[0, i]
        if fresh:
            likelihood = log_likelihood(functions, cells, scores, fresh, scratch, gradient)
        _gather(roots[0], starts[i], n_top, root)
        _whiten(root, n_top, linear[rows], centre)
        _uncolour(root, n_top, centre, scores, z)
        _copy(z, z_new)
        for j in range(1, n):
            for a in range(n_top):
                momentum[j, a] = momentum[0, a]

        density = likelihood - _half_squares(scores, precision, n_top)
        error = density - _half_squares(momentum, ones, n_top)
        turn = QUARTER_TURN * (0.85 + 0.3 * uniforms[i, 0])
        n_steps = min(math.ceil(turn / angles[i]), MAX_STEPS)
        angle, new_likelihood = min(turn / n_steps, angles[i]), 0.0
        _kick(root, n_top, precision, scores, gradient, z_new, angle / 2, momentum, pull, force)
        for step in range(n_steps):
            last = step == n_steps - 1
            _rotate(z_new, momentum, angle)
            _colour(root, centre, z_new, new_scores)
            new_likelihood = log_likelihood(
                functions, cells, new_scores, last, scratch, new_gradient
            )
            share = angle / 2 if last else angle
            _kick(
                root,
                n_top,
                precision,
                new_scores,
                new_gradient,
                z_new,
                share,
                momentum,
                pull,
                force,
            )
        new_density = new_likelihood - _half_squares(new_scores, precision, n_top)
        error -= new_density - _half_squares(momentum, ones, n_top)
        if math.log(uniforms[i, 1]) < -error:
            likelihood, density = new_likelihood, new_density
            _copy(new_scores, scores)
            _copy(new_gradient, gradient)
            _copy(z_new, z)

        ratio = -density - _log_volume(root, n_top)
        _gather(roots[1], starts[i], n_top, root)
        _whiten(root, n_top, linear[rows], centre)
        _colour(root, centre, z, new_scores)
        new_likelihood = log_likelihood(functions, cells, new_scores, n > 0, scratch, new_gradient)
        ratio += new_likelihood - _half_squares(new_scores, precisions[1], n_top)
        likelihoods[0, i], likelihoods[1, i] = likelihood, new_likelihood
        report[0, i], report[1, i] = error, n_steps
        report[2, i] = ratio + _log_volume(root, n_top)
