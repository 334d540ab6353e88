"""Quasi-Newton minimisation of many small independent problems in step.

SciPy's minimisers take one problem at a time; here each call of the loss serves every grid point
that is still searching.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# (a row of parameters for each point, the points) -> (losses, gradients)
Loss = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

# A search ends when Newton's step, squared and in standard errors, is below its tolerance.
TIGHT = 1e-8
_NEAR, _STEPS_TO_NEAR = 1.0, 6  # a stand-in for the loss is not worth following further
_ROUNDS, _STEPS_A_ROUND = 8, 30  # each round starts from an exact Hessian
_DIFFERENCE = 1e-4  # of a standardised parameter, for the Hessian
_LONGEST_STEP = 2.0  # in a standardised parameter; a larger parameter may double
_SMALL_CHANGE = 0.5  # of the loss, as over one standard error, where it is all but quadratic
_FLAT = 1e-6  # the least curvature that a step assumes
_CONCAVE = -1e-2  # curvature below this is more than the differences' error


class Minimum(NamedTuple):
    """Where each search ended."""

    parameters: np.ndarray  # points x parameters
    inverse_curvature: np.ndarray  # points x parameters x parameters, positive definite
    converged: np.ndarray  # points


def _newton_steps(inverse: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    step = -np.einsum("sab,sb->sa", inverse, gradient)
    return step, -np.einsum("sa,sa->s", step, gradient)


def _updated(inverse: np.ndarray, step: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return BFGS's inverse after a step that took the gradient from ``old`` to ``new``.

    Where the slope barely flattened, or steepened, the next step along it is made longer instead.
    """
    change = new - old
    descent, bend = -np.einsum("sa,sa->s", step, old), np.einsum("sa,sa->s", step, change)
    convex = (bend > 0.05 * descent)[:, None, None]
    bend = np.maximum(bend, 0.05 * descent)[:, None, None]
    square = step[:, :, None] * step[:, None, :]
    turn = np.eye(step.shape[1]) - step[:, :, None] * change[:, None, :] / bend
    bfgs = turn @ inverse @ turn.transpose(0, 2, 1) + square / bend
    return np.where(convex, bfgs, inverse + 3 * square / descent[:, None, None])


def descend(
    loss: Loss,
    points: np.ndarray,
    start: np.ndarray,
    inverse: np.ndarray,
    tolerance: float,
    max_steps: int,
    at_start: tuple[np.ndarray, np.ndarray] | None = None,
) -> Minimum:
    """Run BFGS with backtracking from a start and an estimate of the inverse Hessian."""
    x, inverse = start.copy(), inverse.copy()
    value, gradient = at_start or loss(x, points)
    shares, converged = np.ones(len(x)), np.zeros(len(x), dtype=bool)
    active = np.flatnonzero(np.isfinite(value))
    for _ in range(max_steps):
        step, decrement = _newton_steps(inverse[active], gradient[active])
        length = np.max(np.abs(step) / np.maximum(np.abs(x[active]), _LONGEST_STEP), axis=1)
        done = decrement < tolerance
        converged[active[done]] = True
        x[active[done]] += step[done] * (length[done, None] < 0.05)
        going = ~done & (shares[active] > 1e-8)
        active, step, decrement = active[going], step[going], decrement[going]
        if not len(active):
            break
        share = shares[active] / np.maximum(length[going], 1)
        step *= share[:, None]
        new_value, new_gradient = loss(x[active] + step, points[active])
        change = new_value - value[active]
        # Rounding and quadrature can hide a small change in the loss, but not in its slopes.
        by_slopes = np.einsum("sa,sa->s", step, gradient[active] + new_gradient) / 2
        change = np.where(np.abs(change) < _SMALL_CHANGE, by_slopes, change)
        better = change <= -1e-4 * share * decrement
        moved = active[better]
        inverse[moved] = _updated(
            inverse[moved], step[better], gradient[moved], new_gradient[better]
        )
        x[moved] += step[better]
        value[moved], gradient[moved] = new_value[better], new_gradient[better]
        shares[active] = np.where(better, 1, 0.3 * shares[active])
    return Minimum(x, inverse, converged)


def _differences(
    loss: Loss, points: np.ndarray, x: np.ndarray, gradient: np.ndarray, step: float
) -> np.ndarray:
    hessian = np.empty((*x.shape, x.shape[1]))
    for k in range(x.shape[1]):
        shifted, width = x.copy(), step * np.maximum(np.abs(x[:, k]), 1)
        shifted[:, k] += width
        hessian[:, k] = (loss(shifted, points)[1] - gradient) / width[:, None]
    hessian[~np.isfinite(hessian).all(axis=(1, 2))] = np.eye(x.shape[1])
    return (hessian + hessian.transpose(0, 2, 1)) / 2


def _curvature(
    loss: Loss, points: np.ndarray, x: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and vectors of the Hessian, from differences of the gradient."""
    hessian = _differences(loss, points, x, gradient, _DIFFERENCE)
    curvatures = np.linalg.eigvalsh(hessian)
    # A one-sided difference errs by a share of the largest curvature, which can hide the least.
    stiff = curvatures[:, 0] < _DIFFERENCE * 10 * curvatures[:, -1]
    if stiff.any():
        hessian[stiff] += _differences(loss, points[stiff], x[stiff], gradient[stiff], -_DIFFERENCE)
        hessian[stiff] /= 2
    return np.linalg.eigh(hessian)


def approach(loss: Loss, points: np.ndarray, start: np.ndarray) -> Minimum:
    """Get within a standard error or so of each minimum, and learn the curvature on the way."""
    value, gradient = loss(start, points)
    inverse = _inverse(start, *_curvature(loss, points, start, gradient))
    return descend(loss, points, start, inverse, _NEAR, _STEPS_TO_NEAR, (value, gradient))


def _inverse(x: np.ndarray, curvatures: np.ndarray, axes: np.ndarray) -> np.ndarray:
    floor = _FLAT / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1) ** 2
    return axes / np.maximum(np.abs(curvatures), floor)[:, None, :] @ axes.transpose(0, 2, 1)


def minimise(loss: Loss, points: np.ndarray, start: np.ndarray) -> Minimum:
    """Find each point's minimum, and confirm it with the Hessian there.

    The check matters: the gradient vanishes by symmetry wherever a variance is zero, whether or
    not that is the minimum.
    """
    x, converged = start.copy(), np.zeros(len(start), dtype=bool)
    inverse = np.zeros((*x.shape, x.shape[1]))
    active = np.arange(len(x))
    for rounds_left in range(_ROUNDS, -1, -1):
        if not len(active):
            break
        value, gradient = loss(x[active], points[active])
        curvatures, axes = _curvature(loss, points[active], x[active], gradient)
        inverse[active] = _inverse(x[active], curvatures, axes)
        level = _newton_steps(inverse[active], gradient)[1] < 100 * TIGHT
        saddle = level & (curvatures[:, 0] < _CONCAVE)
        converged[active] = level & ~saddle & np.isfinite(value)
        if saddle.any():
            off = active[saddle]
            x[off] += 0.1 * axes[saddle, :, 0] / np.sqrt(1 - curvatures[saddle, :1])
            value[saddle], gradient[saddle] = loss(x[off], points[off])
        going = ~converged[active]
        active, at_start = active[going], (value[going], gradient[going])
        if rounds_left:
            steps = _STEPS_A_ROUND
            found = descend(
                loss, points[active], x[active], inverse[active], TIGHT, steps, at_start
            )
            x[active] = found.parameters
    return Minimum(x, inverse, converged)
