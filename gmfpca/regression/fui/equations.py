"""Each subject's part in the estimating equations of the pointwise coefficients."""

from typing import NamedTuple

import numpy as np

from gmfpca.families.record import Family
from gmfpca.regression.fui.estimates import Block, Estimates
from gmfpca.regression.fui.fitting import PRIOR_SD
from gmfpca.regression.fui.gaussian import LeafSums
from gmfpca.regression.fui.gaussian_kernels import subject_products
from gmfpca.regression.fui.generalized import LaplaceLoss, marginal_loss
from gmfpca.regression.fui.model import Model

_DIFFERENCE = 1e-4  # of a standardised coefficient, for the information
_SLACK = 0.02  # of the sites' response to that, which is itself a small part of the information


class Pointwise(NamedTuple):
    """The equations of the standardised coefficients; Gaussian ones in units of the noise."""

    scores: np.ndarray  # points x subjects x terms
    information: np.ndarray  # points x subjects x terms x terms
    inverse: np.ndarray  # points x terms x terms
    indirect: np.ndarray  # like scores: the influence that passes through the variances


def pointwise_equations(
    block: Block, fit: Estimates, model: Model, family: Family, points: np.ndarray
) -> Pointwise:
    """Return the equations at some fitted points of a block."""
    y, size = block.cells(model)
    if family.binned:
        return _generalized(marginal_loss(model, family, y, size), fit, points)
    y, observed = y.take(points, axis=1), size.take(points, axis=1)
    residuals = (y - model.fixed @ fit.beta[points].T) * observed
    return _gaussian(model, residuals, observed, fit.theta[points], fit.unscaled[points])


def _gaussian(
    model: Model,
    residuals: np.ndarray,
    observed: np.ndarray,
    theta: np.ndarray,
    inverse: np.ndarray,
) -> Pointwise:
    """Return each subject's X'V^-1 r and X'V^-1 X; the variances move beta by next to nothing."""
    parts = LeafSums.of(model, residuals, observed).eliminate(model, theta)
    fixed, starts = (
        np.ascontiguousarray(model.fixed),
        (model.subjects.starts, model.tree.subject_nodes),
    )
    products = np.empty((len(theta), len(model.subjects), fixed.shape[1], fixed.shape[1] + 1))
    subject_products(*starts, fixed, residuals, observed, parts.right, parts.solved, products)
    products *= model.counts[:, None, None]
    scores = products[..., -1]
    return Pointwise(scores, products[..., :-1], inverse, np.broadcast_to(0.0, scores.shape))


def _generalized(loss: LaplaceLoss, fit: Estimates, points: np.ndarray) -> Pointwise:
    """Differentiate each subject's log likelihood; a dispersion is taken as known."""
    n_terms, parameters = fit.beta.shape[1], np.hstack([fit.beta, fit.theta])[points]
    loss.modes[:] = fit.modes.T
    gradient, beta = loss.by_subject(parameters, points), slice(n_terms)
    steps = _DIFFERENCE * np.eye(n_terms, parameters.shape[1])
    loss.slack = _SLACK
    # The points stay on the last axis, as the kernels have them, until the one copy at the end.
    moved = np.empty((len(loss.counts), n_terms, n_terms, len(points))).transpose(3, 0, 1, 2)
    for k, step in enumerate(steps):
        shifted = loss.by_subject(parameters + step, points)
        np.subtract(shifted[..., beta], gradient[..., beta], out=moved[:, :, k])
    information = np.ascontiguousarray(moved + moved.swapaxes(2, 3))
    information /= 2 * _DIFFERENCE
    prior = fit.separated[points, None, None] * np.eye(n_terms) / PRIOR_SD**2
    inverse = np.linalg.inv(information.sum(axis=1) + prior)

    full, theta = fit.inverse_curvature[points], slice(n_terms, gradient.shape[2])
    full = full[:, : theta.stop, : theta.stop]
    to_beta = np.linalg.solve(full[:, theta, theta], full[:, theta, beta])
    indirect = -gradient @ full[:, :, theta] @ to_beta
    return Pointwise(-gradient[..., beta], information, inverse, indirect)
