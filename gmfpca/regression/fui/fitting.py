"""Step 1: the mixed models of a block of grid points, for the data and for resampled subjects."""

import numpy as np

from gmfpca.families.record import Family
from gmfpca.regression.fui.estimates import Block, Estimates, is_estimable
from gmfpca.regression.fui.gaussian import RestrictedLoss, cross_products
from gmfpca.regression.fui.generalized import LaplaceLoss, marginal_loss
from gmfpca.regression.fui.model import Model
from gmfpca.regression.fui.search import TIGHT, Loss, Minimum, approach, descend, minimise

_REPLICATE_TOLERANCE, _REPLICATE_STEPS = 1e-4, 100  # a hundredth of a standard error
_SLACK, _SLACK_STEPS = 0.05, 40  # the sites then settle faster than the search does
_START, _OFF_BOUNDARY = 0.7, 0.3  # standardised SDs: a usual one, and one that has a gradient
# A standardised coefficient with a larger variance is on its way to infinity.
_SEPARATED_VARIANCE = 25.0
PRIOR_SD = 2.5  # of the standardised parameters, where the likelihood has no maximum


def fit_block(block: Block, model: Model, family: Family) -> Estimates:
    """Fit each point's model to all subjects."""
    y, size = block.cells(model)
    fit = Estimates.blank(model, family, size)
    if not family.binned:
        _fit_gaussian(fit, model, y, size)
    else:
        _fit_generalized(fit, model, family, y, size)
    return fit


def refit_block(
    held: tuple[Block, Estimates], resamples: np.ndarray, model: Model, family: Family
) -> tuple[np.ndarray, int]:
    """Refit a block from its full fit, for each row of counts of the subjects.

    Returns the coefficients (resamples x points x terms, NaN where there is no estimate) and the
    number of searches that did not converge.
    """
    block, fit = held
    y, size = block.cells(model)
    if not family.binned:
        return _refit_gaussian(fit, model, y, size, resamples)
    return _refit_generalized(fit, model, family, y, size, resamples)


def _standardise(fit: Estimates, model: Model, y: np.ndarray, observed: np.ndarray) -> tuple:
    """Return least-squares coefficients, their residuals' scale, and the scaled residuals."""
    beta, at = np.full_like(fit.beta, np.nan), fit.estimable
    information = cross_products(model.fixed, observed[:, at] * model.weight[:, None])
    beta[at] = np.linalg.solve(
        information, (y[:, at].T @ (model.fixed * model.weight[:, None]))[:, :, None]
    )[:, :, 0]
    residuals = (y - model.fixed @ np.nan_to_num(beta).T) * observed
    scale = np.sqrt(model.weight @ residuals**2 / model.weight.sum())
    scale[scale <= 1e-13 * np.abs(y).max(axis=0)] = 0
    return beta, scale, residuals / np.where(scale > 0, scale, 1)


def _fit_gaussian(fit: Estimates, model: Model, y: np.ndarray, observed: np.ndarray) -> None:
    fit.beta, scale, residuals = _standardise(fit, model, y, observed)
    fit.constant = fit.estimable & (scale == 0)
    points = np.flatnonzero(fit.estimable & ~fit.constant)
    if not len(points):
        return
    loss = RestrictedLoss(model, residuals, observed)
    found = minimise(loss, points, np.tile(_START * model.on_diagonal, (len(points), 1)))
    fit.theta[points], fit.inverse_curvature[points], fit.converged[points] = found
    profile = loss.profile(found.parameters, points)
    fit.beta[points] += scale[points, None] * profile.beta
    fit.noise[points] = scale[points] ** 2 * profile.noise
    fit.unscaled[points] = profile.unscaled
    fit.modes[points] = (profile.modes / np.sqrt(profile.noise)).T


def _refit_gaussian(
    fit: Estimates, model: Model, y: np.ndarray, observed: np.ndarray, resamples: np.ndarray
) -> tuple[np.ndarray, int]:
    least_squares, scale, residuals = _standardise(fit, model, y, observed)
    loss, start = RestrictedLoss(model, residuals, observed), _off_the_boundary(fit, model)
    replicates, failures = np.tile(least_squares, (len(resamples), 1, 1)), 0
    for beta, counts in zip(replicates, resamples, strict=True):
        estimable = fit.estimable & is_estimable(model, observed > 0, counts)
        beta[~estimable] = np.nan
        points = np.flatnonzero(estimable & ~fit.constant)
        if len(points):
            loss.resample(counts)
            found = _descend(loss, points, start)
            beta[points] += scale[points, None] * loss.profile(found.parameters, points).beta
            failures += int(np.sum(~found.converged))
    return replicates, failures


def _is_constant(family: Family, weight: np.ndarray, y: np.ndarray, size: np.ndarray) -> np.ndarray:
    return (weight @ y == 0) | ((weight @ (size - y) == 0) & family.bounded)


def _eventless(model: Model, family: Family, y: np.ndarray, size: np.ndarray) -> np.ndarray:
    events, totals = model.subjects.sum(y), model.subjects.sum(size)
    lacking = np.array([events == 0, (events == totals) & family.bounded]) & (totals > 0)
    return lacking.sum(axis=1).max(axis=0) / np.maximum(np.count_nonzero(totals, axis=0), 1)


def _plain_start(model: Model, family: Family, y: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return (beta, theta) for one rate throughout, with half an event if the outcome has none."""
    events, totals = np.maximum(model.weight @ y, 0.5), model.weight @ size
    totals[totals == 0] = 1
    if family.bounded:
        events = np.minimum(events, totals - 0.5)
    beta = np.outer(family.link(events / totals), model.fixed.mean(axis=0))
    return np.hstack([beta, np.tile(_START * model.on_diagonal, (len(beta), 1))])


def _with_prior(loss: Loss, centre: np.ndarray, where: np.ndarray) -> Loss:
    """Add a weak normal prior at the points flagged in ``where``."""

    def penalised(parameters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = loss(parameters, points)
        distance = (parameters - centre[points]) * where[points, None] / PRIOR_SD
        return value + np.sum(distance**2, axis=1) / 2, gradient + distance / PRIOR_SD

    return penalised


def _runs_away(found: Minimum, n_terms: int) -> np.ndarray:
    variances = np.linalg.eigvalsh(found.inverse_curvature[:, :n_terms, :n_terms])
    return variances[:, -1] > _SEPARATED_VARIANCE


def _fit_generalized(
    fit: Estimates, model: Model, family: Family, y: np.ndarray, size: np.ndarray
) -> None:
    n_terms, start = model.fixed.shape[1], _plain_start(model, family, y, size)
    fit.constant = fit.estimable & _is_constant(family, model.weight, y, size)
    fit.beta[fit.constant] = start[fit.constant, :n_terms]
    fit.eventless = _eventless(model, family, y, size)
    loss = marginal_loss(model, family, y, size)

    def search(points: np.ndarray) -> Minimum:
        penalised, near = _with_prior(loss, start, fit.separated), start[points]
        if not model.laplace and len(points):
            # Laplace's approximation and unsettled sites are cheaper, and do for most of the way.
            cheap = _with_prior(LaplaceLoss(model, family, y, size), start, fit.separated)
            near, inverse, _ = approach(cheap, points, near)
            loss.slack = _SLACK
            near = descend(penalised, points, near, inverse, TIGHT, _SLACK_STEPS).parameters
            loss.slack = 0.0
        found = minimise(penalised, points, near)
        fit.beta[points], fit.theta[points] = np.hsplit(found.parameters, [n_terms])
        fit.inverse_curvature[points], fit.converged[points] = found[1:]
        return found

    points = np.flatnonzero(fit.usable(family))
    if len(points):
        fit.separated[points] = _runs_away(search(points), n_terms)
        search(np.flatnonzero(fit.separated))
        loss.counts = np.ones(len(model.subjects))  # a subject of weight zero gets its modes too
        loss(np.hstack([fit.beta, fit.theta])[points], points)
        fit.modes[:] = loss.modes.T
        if family.discrete and not model.dispersed:
            fit.pearson[points] = _pearson(fit, model, family, y, size)[points]


def _pearson(
    fit: Estimates, model: Model, family: Family, y: np.ndarray, size: np.ndarray
) -> np.ndarray:
    eta, effects = model.fixed @ np.nan_to_num(fit.beta).T, model.effects(fit.theta, fit.modes.T)
    for column, nodes in zip(model.random.T, model.row_nodes.T, strict=True):
        eta += column[:, None] * effects[nodes]
    rate = family.inverse_link(eta)
    squares = (y - size * rate) ** 2 / np.maximum(family.variance(rate, size, 1.0), 1e-300)
    return model.weight @ squares / np.maximum(model.weight @ (size > 0), 1)


def _refit_generalized(
    fit: Estimates,
    model: Model,
    family: Family,
    y: np.ndarray,
    size: np.ndarray,
    resamples: np.ndarray,
) -> tuple[np.ndarray, int]:
    n_terms, centre = model.fixed.shape[1], _plain_start(model, family, y, size)
    loss, start = marginal_loss(model, family, y, size), _off_the_boundary(fit, model)
    events, totals, observed = model.subjects.sum(y), model.subjects.sum(size), size > 0
    replicates, failures = np.full((len(resamples), *fit.beta.shape), np.nan), 0
    for beta, counts in zip(replicates, resamples, strict=True):
        usable = fit.usable(family) & is_estimable(model, observed, counts)
        points = np.flatnonzero(usable & ~_is_constant(family, counts, events, totals))
        if not len(points):
            continue
        loss.counts, loss.modes[:] = counts, fit.modes.T
        loss.slack = _SLACK
        found = _descend(_with_prior(loss, centre, fit.separated), points, start)
        loss.slack = 0.0
        doubtful = (_runs_away(found, n_terms) | ~found.converged) & ~fit.separated[points]
        if doubtful.any():
            # BFGS's curvature is only a hint; the exact one decides, as it does in the full fit.
            at, separated = points[doubtful], np.zeros_like(fit.separated)
            again = minimise(loss, at, found.parameters[doubtful])
            separated[at] = runs_away = _runs_away(again, n_terms)
            at = at[runs_away]
            held = minimise(_with_prior(loss, centre, separated), at, start.parameters[at])
            for whole, part, smaller_part in zip(found, again, held, strict=True):
                part[runs_away] = smaller_part
                whole[doubtful] = part
        beta[points] = found.parameters[:, :n_terms]
        failures += int(np.sum(~found.converged))
    return replicates, failures


def _off_the_boundary(fit: Estimates, model: Model) -> Minimum:
    """Return the full fit as a start, with each SD near zero moved to where it has a gradient."""
    inverse, n_theta = fit.inverse_curvature.copy(), len(model.on_diagonal)
    variances = np.einsum("saa->sa", inverse)
    least = np.minimum(np.sqrt(variances[:, -n_theta:]), _OFF_BOUNDARY) * model.on_diagonal
    theta = np.where(np.abs(fit.theta) < least, np.copysign(least, fit.theta), fit.theta)
    # A flat direction of the full fit says nothing of a resample's curvature there.
    limit = np.maximum(np.abs(theta).max(axis=1, keepdims=True), 1) ** 2
    shrink = np.ones(variances.shape)
    shrink[:, -n_theta:] = np.sqrt(limit / np.maximum(variances[:, -n_theta:], limit))
    inverse *= shrink[:, :, None] * shrink[:, None, :]
    return Minimum(np.hstack([fit.beta, theta])[:, -inverse.shape[1] :], inverse, fit.converged)


def _descend(loss: Loss, points: np.ndarray, start: Minimum) -> Minimum:
    x, inverse = start.parameters[points], start.inverse_curvature[points]
    return descend(loss, points, x, inverse, _REPLICATE_TOLERANCE, _REPLICATE_STEPS)
