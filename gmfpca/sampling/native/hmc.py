"""One visit to every cluster in a block, compiled.

A cluster's whitened scores z are nearly standard normal. Hamiltonian dynamics rotate z exactly, and
are kicked by the small rest of the posterior. A chain's *point* is one array: the scores, the
likelihood's gradient in them, and z.
"""

import math
from typing import NamedTuple

import numpy as np

from gmfpca.numerics.compiled import kernel, leaf_kernel
from gmfpca.sampling.native.gradient import SCRATCH_ROWS, Functions, Runs, log_likelihood, stage
from gmfpca.sampling.native.whitening import Nodes, colour, fill_shrink, uncolour, whiten

QUARTER_TURN = math.pi / 2
MAX_STEPS = 48  # bounds what one stiff cluster costs
DIVERGENCE = 1000.0  # the energy error at which Stan, too, calls a trajectory divergent


class Clusters(NamedTuple):
    """A block's constants, cluster by cluster."""

    starts: np.ndarray  # (clusters + 1) x 3: the first score, node and run
    nodes: Nodes
    runs: Runs
    curves: np.ndarray  # the block's rows, run by run
    design: np.ndarray  # rows x fixed terms
    centre: np.ndarray  # scores
    share: np.ndarray
    component: np.ndarray


@leaf_kernel
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = source[k]


@leaf_kernel
def _half_squares(values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k] ** 2
    return total / 2


@leaf_kernel
def _with_prior(
    precision: np.ndarray, scores: np.ndarray, gradient: np.ndarray, slope: np.ndarray
) -> float:
    """Fill in the log posterior's slope, and return the log prior."""
    total = 0.0
    for k in range(len(slope)):
        slope[k] = gradient[k] - precision[k] * scores[k]
        total -= precision[k] * scores[k] ** 2
    return total / 2


@leaf_kernel
def _kick_and_rotate(
    force: np.ndarray, kick: float, angle: float, z: np.ndarray, momentum: np.ndarray
) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(len(z)):
        position, speed = z[k], momentum[k] + kick * (force[k] + z[k])
        z[k], momentum[k] = cosine * position + sine * speed, cosine * speed - sine * position


@kernel
def transition(
    functions: Functions,
    given: tuple,
    clusters: Clusters,
    precisions: np.ndarray,
    carry: bool,
    momenta: np.ndarray,
    uniforms: np.ndarray,
    angles: np.ndarray,
    points: np.ndarray,
    likelihoods: np.ndarray,
    report: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Bring each chain's point under its prior precisions and, given ``momenta``, move it by HMC.

    To ``carry`` it keeps z; otherwise it keeps the scores, with their gradient and likelihoods.
    For each chain, ``report`` gets each cluster's energy error, steps and log density of z, and
    ``sums`` each component's squared scores and how fast that density falls as its precision grows.
    """
    starts, (table, places, matrices), all_runs = clusters[:3]
    most_scores = most_curves = widest = 0
    for i in range(len(starts) - 1):
        n_curves = all_runs.starts[starts[i + 1, 2]] - all_runs.starts[starts[i, 2]]
        most_scores = max(most_scores, starts[i + 1, 0] - starts[i, 0])
        most_curves = max(most_curves, n_curves)
    for n in range(len(table)):
        widest = max(widest, np.intp(table[n, 1]), np.intp(table[n, 3]))  # type: ignore
    real, n_columns = functions.fixed.dtype, functions.strips[-1, 4] + functions.strips[-1, 5]
    cells, vectors = np.zeros((most_curves, 3, n_columns), real), np.zeros((10, most_scores))
    rows = np.zeros((SCRATCH_ROWS, functions.fixed.shape[1]), real)
    scratch, work = (rows, np.zeros(all_runs.places.shape[1])), np.zeros((2, widest + 4))
    for i in range(len(starts) - 1):
        own, n = slice(starts[i, 0], starts[i + 1, 0]), starts[i + 1, 0] - starts[i, 0]
        nodes = Nodes(table[starts[i, 1] : starts[i + 1, 1]], places, matrices)
        a, b = starts[i, 2], starts[i + 1, 2]
        runs = Runs(
            all_runs.starts[a : b + 1], all_runs.places[a:b], all_runs.terms[a:b], all_runs.own
        )
        centre, share, component = (
            clusters.centre[own],
            clusters.share[own],
            clusters.component[own],
        )
        stage(
            functions,
            given,
            clusters.design,
            clusters.curves[runs.starts[0] : runs.starts[-1]],
            cells,
        )
        precision, shrink, force = vectors[0][:n], vectors[1][:n], vectors[2][:n]
        for chain in range(len(points)):
            scores, gradient, z = (
                points[chain, 0][own],
                points[chain, 1][own],
                points[chain, 2][own],
            )
            spread, slope = vectors[3][:n], vectors[4][:n]
            for k in range(n):
                precision[k] = precisions[chain, component[k]]
            volume = fill_shrink(share, precision, shrink)
            if carry:
                colour(nodes, centre, shrink, z, scores, spread, work)
                likelihoods[chain, i] = log_likelihood(
                    functions, runs, cells, scores, carry, scratch, gradient
                )
            else:
                uncolour(nodes, centre, shrink, z, scores, spread, work)
            density = likelihoods[chain, i] + _with_prior(precision, scores, gradient, slope)
            whiten(nodes, shrink, slope, force, work)

            if len(momenta):
                new_scores, new_gradient, new_z = vectors[5][:n], vectors[6][:n], vectors[7][:n]
                new_spread, new_slope, momentum = (
                    vectors[8][:n],
                    vectors[9][:n],
                    momenta[chain][own],
                )
                error, likelihood, prior = density - _half_squares(momentum), 0.0, 0.0
                turn = QUARTER_TURN * (0.85 + 0.3 * uniforms[chain, i, 0])
                n_steps = min(math.ceil(turn / angles[i]), MAX_STEPS)
                angle = min(turn / n_steps, angles[i])
                _copy(z, new_z)
                _kick_and_rotate(force, angle / 2, angle, new_z, momentum)
                for step in range(n_steps):
                    last = step == n_steps - 1
                    colour(nodes, centre, shrink, new_z, new_scores, new_spread, work)
                    likelihood = log_likelihood(
                        functions, runs, cells, new_scores, last, scratch, new_gradient
                    )
                    prior = _with_prior(precision, new_scores, new_gradient, new_slope)
                    whiten(nodes, shrink, new_slope, force, work)
                    kick, rotation = (angle / 2, 0.0) if last else (angle, angle)
                    _kick_and_rotate(force, kick, rotation, new_z, momentum)
                error -= likelihood + prior - _half_squares(momentum)
                report[chain, 0, i], report[chain, 1, i] = error, n_steps
                if math.log(uniforms[chain, i, 1]) < -error:
                    likelihoods[chain, i], density = likelihood, likelihood + prior
                    spread, slope = new_spread, new_slope
                    _copy(new_scores, scores)
                    _copy(new_gradient, gradient)
                    _copy(new_z, z)

            report[chain, 2, i] = density + volume
            for k in range(n):
                moved = 0.5 + slope[k] * (scores[k] - spread[k] / 2)
                sums[chain, 0, component[k]] += scores[k] ** 2
                sums[chain, 1, component[k]] += (
                    scores[k] ** 2 / 2 + share[k] * shrink[k] ** 2 * moved
                )
