"""How well a fit predicts cells that it did not see."""

import numpy as np
from scipy import special

from gmfpca.answers.marginal_model import mean_and_slope
from gmfpca.data.curves import Curves
from gmfpca.data.requirements import sizes_for
from gmfpca.families.record import Family
from gmfpca.numerics.forms import normal_quadrature
from gmfpca.numerics.groups import row_slices
from gmfpca.results.categorical import CategoricalFit
from gmfpca.results.fit import Fit, dispersion_of, family_of
from gmfpca.results.joint import CompositeFit

_NODES = 9
_MAX_STEPS, _LONGEST_STEP = 40, 2.0  # toward a cell's posterior mode, on the link scale
_NEAR = 0.1  # posterior SDs from the mode, where the quadrature is as good as on it
_ONE_SD = float(special.erf(0.5**0.5))  # the level of an interval that reaches so far


def log_predictive(
    family: Family,
    dispersion: object,
    y: np.ndarray,
    size: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
) -> np.ndarray:
    """Return each cell's log density under a normal predictor, by adaptive quadrature."""
    sd, mode = np.maximum(sd, 1e-9 * (1 + np.abs(mean))), mean.copy()
    width, moving = sd.copy(), np.arange(len(y))
    for _ in range(_MAX_STEPS):
        rate, slope = mean_and_slope(family, mode[moving])
        n, prior = size[moving], sd[moving] ** -2
        gain = n * slope / np.maximum(family.variance(rate, n, dispersion), 1e-300)
        precision = gain * n * slope + prior
        step = (gain * (y[moving] - n * rate) - prior * (mode - mean)[moving]) / precision
        mode[moving] += np.clip(step, -_LONGEST_STEP, _LONGEST_STEP) if family.binned else step
        width[moving] = precision**-0.5
        if not len(moving := moving[np.abs(step) > _NEAR * width[moving]]):
            break
    terms = []
    for node, weight in zip(*normal_quadrature(_NODES), strict=True):
        at = mode + node * width
        density = family.log_density(y, mean_and_slope(family, at)[0], size, dispersion)
        terms.append(density + (node**2 - ((at - mean) / sd) ** 2) / 2 + np.log(weight))
    return special.logsumexp(terms, axis=0) + np.log(width / sd)


def curve_losses(
    fit: Fit | CompositeFit, curves: Curves, hidden: np.ndarray, loss: str
) -> np.ndarray:
    """Return each curve's loss, added up over its hidden cells, whose values ``curves`` hold."""
    losses = np.zeros(len(curves))
    if isinstance(fit, CategoricalFit):
        fit.split(curves, fit)  # refuses a class that only the hidden cells hold
        for rows in row_slices(len(curves), len(curves.grid), 1 << 16):
            own = curves.values[rows][..., None] == fit.codes
            chance = np.sum(fit.probabilities(rows), axis=2, where=own)
            losses[rows] = -np.log(np.where(hidden[rows], chance, 1)).sum(axis=1)
        return losses
    if loss == "squared":
        for rows in row_slices(len(curves), len(curves.grid), 1 << 18):
            losses[rows] = np.sum(
                (curves.values[rows] - fit.fitted(rows)) ** 2, 1, where=hidden[rows]
            )
        return losses
    if isinstance(fit, CompositeFit):  # a value's probability is the product of its parts'
        for name, own in fit.split(curves, fit)[0].items():
            losses += curve_losses(fit[name], own, hidden & ~np.isnan(own.values), loss)
        return losses
    family = family_of(fit)
    sizes = sizes_for(curves, family)
    for rows in row_slices(len(curves), len(curves.grid), 1 << 18):
        cells = np.nonzero(hidden[rows])
        y = curves.values[rows][cells].astype(float)
        size = np.ones(len(y)) if sizes is None else sizes[rows][cells].astype(float)
        lower, upper = (edge[cells] for edge in fit.intervals(_ONE_SD, rows, link=True))
        mean, sd = (upper + lower) / 2, (upper - lower) / 2
        terms = -log_predictive(family, dispersion_of(fit), y, size, mean, sd)
        losses[rows] = np.bincount(cells[0], terms, len(losses[rows]))
    return losses
