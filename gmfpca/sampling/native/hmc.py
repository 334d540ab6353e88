"""One visit to every subject in a block, compiled.

A subject's whitened scores z are nearly standard normal. Hamiltonian dynamics rotate z exactly, and
are kicked by the small remainder of the posterior. A *point* is one array: the scores, the
likelihood's gradient in them, and z.
"""

import math

import numpy as np

from gmfpca.numerics.compiled import kernel, leaf_kernel
from gmfpca.sampling.native.gradient import SCRATCH_ROWS, Functions, log_likelihood, stage
from gmfpca.sampling.native.roots import add_pull, colour, gather, log_volume, uncolour, whiten

QUARTER_TURN = math.pi / 2
MAX_STEPS = 48  # bounds what one stiff subject costs
DIVERGENCE = 1000.0  # the energy error at which Stan, too, calls a trajectory divergent


@leaf_kernel
def _half_squares(rows: np.ndarray, weights: np.ndarray, n_top: int) -> float:
    total = 0.0
    for j in range(len(rows)):
        for a in range(n_top if j else 0, rows.shape[1]):
            total += rows[j, a] ** 2 * weights[a]
    return total / 2


@leaf_kernel
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        for a in range(out.shape[1]):
            out[j, a] = source[j, a]


@leaf_kernel
def _with_prior(
    precision: np.ndarray, n_top: int, scores: np.ndarray, gradient: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(out)):
        for a in range(out.shape[1]):
            own = j == 0 or a >= n_top
            out[j, a] = gradient[j, a] - (precision[a] * scores[j, a] if own else 0.0)


@leaf_kernel
def _kick_and_rotate(
    force: np.ndarray, kick: float, angle: float, z: np.ndarray, momentum: np.ndarray
) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for j in range(len(z)):
        for a in range(z.shape[1]):
            position, speed = z[j, a], momentum[j, a] + kick * (force[j, a] + z[j, a])
            z[j, a] = cosine * position + sine * speed
            momentum[j, a] = cosine * speed - sine * position


@kernel
def transition(
    functions: Functions,
    given: tuple[np.ndarray, np.ndarray, np.ndarray],
    design: np.ndarray,
    starts: np.ndarray,
    roots: np.ndarray,
    linear: np.ndarray,
    precision: np.ndarray,
    carry: bool,
    momenta: np.ndarray,
    uniforms: np.ndarray,
    angles: np.ndarray,
    point: np.ndarray,
    likelihoods: np.ndarray,
    report: np.ndarray,
    pull: np.ndarray,
) -> None:
    """Bring the point under this prior precision and, if ``momenta`` has rows, move it by HMC.

    To ``carry`` it keeps z; otherwise it keeps the scores, with their gradient and likelihoods.
    ``report`` gets each subject's energy error, steps and log density of z, and ``pull`` the sum
    of `add_pull`.
    """
    n_top, size, most = functions.n_top, linear.shape[1], 1
    for i in range(len(starts) - 1):
        most = max(most, starts[i + 1] - starts[i])
    width, real, ones = functions.fixed.shape[1], functions.fixed.dtype, np.ones(size)
    cells = np.zeros((most, len(given[0]), 3, width), real)
    scratch, spare = np.zeros((SCRATCH_ROWS, width), real), np.empty((2, size))
    own_roots, work = np.zeros((most, size, size)), np.empty((7, most, size))
    for i in range(len(starts) - 1):
        rows, n = slice(starts[i], starts[i + 1]), starts[i + 1] - starts[i]
        scores, gradient, z = point[0][rows], point[1][rows], point[2][rows]
        root, centre, slope, force = own_roots[:n], work[0][:n], work[1][:n], work[2][:n]
        stage(functions, given, design, starts[i], starts[i + 1], cells)
        gather(roots, starts[i], n_top, root)
        whiten(root, n_top, linear[rows], centre)
        if carry:
            colour(root, centre, z, scores)
            likelihoods[i] = log_likelihood(functions, cells, scores, carry, scratch, gradient)
        else:
            uncolour(root, n_top, centre, scores, z)
        _with_prior(precision, n_top, scores, gradient, slope)
        whiten(root, n_top, slope, force)
        density = likelihoods[i] - _half_squares(scores, precision, n_top)

        if len(momenta):
            new_scores, new_gradient, new_z = work[3][:n], work[4][:n], work[5][:n]
            new_force, momentum, likelihood = work[6][:n], momenta[rows], 0.0
            error = density - _half_squares(momentum, ones, n_top)
            turn = QUARTER_TURN * (0.85 + 0.3 * uniforms[i, 0])
            n_steps = min(math.ceil(turn / angles[i]), MAX_STEPS)
            angle = min(turn / n_steps, angles[i])
            _copy(z, new_z)
            _kick_and_rotate(force, angle / 2, angle, new_z, momentum)
            for step in range(n_steps):
                last = step == n_steps - 1
                colour(root, centre, new_z, new_scores)
                likelihood = log_likelihood(
                    functions, cells, new_scores, last, scratch, new_gradient
                )
                _with_prior(precision, n_top, new_scores, new_gradient, slope)
                whiten(root, n_top, slope, new_force)
                kick, onward = (angle / 2, 0.0) if last else (angle, angle)
                _kick_and_rotate(new_force, kick, onward, new_z, momentum)
            new_density = likelihood - _half_squares(new_scores, precision, n_top)
            error -= new_density - _half_squares(momentum, ones, n_top)
            report[0, i], report[1, i] = error, n_steps
            if math.log(uniforms[i, 1]) < -error:
                likelihoods[i], density, force = likelihood, new_density, new_force
                _copy(new_scores, scores)
                _copy(new_gradient, gradient)
                _copy(new_z, z)

        report[2, i] = density + log_volume(root, n_top)
        add_pull(root, n_top, scores, z, force, spare, pull)
