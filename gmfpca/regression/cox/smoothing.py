"""Smoothing parameters by the Laplace approximation of the marginal likelihood."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy import optimize

from gmfpca.regression.cox.likelihood import (
    RIDGE,
    Maximum,
    maximise,
    penalised_factor,
    solve,
)
from gmfpca.regression.cox.risk_sets import RiskSets

_CANDIDATES = 12  # for each smoothing parameter, in the search for a start
_BEYOND = (-8, 14)  # in logs, past the penalties that match the information: e^-8 is none
_FLAT = 0.05  # a slope of the log marginal likelihood, per unit of log smoothing, that is nil


def _occam_factor(penalty: np.ndarray, factor: np.ndarray) -> float:
    """Return half the log determinant of the prior's precision over the posterior's."""
    return np.log(penalty[penalty > 0]).sum() / 2 - np.log(np.diag(factor)).sum()


def marginal_likelihood(
    sets: RiskSets,
    design: np.ndarray,
    roughness: np.ndarray,
    log_smoothing: np.ndarray,
    start: np.ndarray | None = None,
) -> tuple[float, np.ndarray, Maximum]:
    """Return the log marginal likelihood, its exact gradient, and the fit they belong to.

    ``roughness`` is penalties x columns: each penalty is diagonal in the design's basis.
    """
    parts = np.exp(log_smoothing)[:, None] * roughness
    penalty = parts.sum(axis=0)
    fit = maximise(sets, design, penalty, start)
    squares, covariance = fit.coefficients**2, fit.covariance
    value = fit.likelihood.value - penalty @ squares / 2 + _occam_factor(penalty, fit.factor)
    prior_variance = 1 / np.where(penalty > 0, penalty, np.inf)
    direct = parts @ (prior_variance - np.diag(covariance) - squares)
    # The information moves too, because the coefficients do.
    moves = -(parts * fit.coefficients) @ covariance
    indirect = moves @ (design.T @ fit.likelihood.trace_gradient(design, covariance))
    return value, (direct - indirect) / 2, fit


def _limits(information: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """Return, for each penalty, the log weights at which it does nothing and everything."""
    limits = []
    for row in roughness:
        strength = max(np.diag(information)[row > 0].mean(), RIDGE)
        limits.append(np.log(strength / np.array([row.max(), row[row > 0].min()])) + _BEYOND)
    return np.array(limits)


def _best_candidate(
    fit: Maximum, penalty: np.ndarray, roughness: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """Search a grid, with the likelihood taken as quadratic: there can be several maxima."""
    pull = fit.information @ fit.coefficients + penalty * fit.coefficients

    def value(log_smoothing: np.ndarray) -> float:
        trial = np.exp(log_smoothing) @ roughness
        factor = penalised_factor(fit.information, trial + RIDGE)
        return pull @ solve(factor, pull) / 2 + _occam_factor(trial, factor)

    axes = [np.linspace(low + 4, high - 4, _CANDIDATES) for low, high in limits]
    return max(map(np.array, product(*axes)), key=value)


def fit_smooth(sets: RiskSets, design: np.ndarray, roughness: np.ndarray) -> Maximum:
    """Return the penalised fit at the smoothing that maximises the marginal likelihood."""
    free = ~roughness.any(axis=0)
    start = np.zeros(design.shape[1])
    unpenalised = maximise(sets, design[:, free])
    start[free] = unpenalised.coefficients
    limits = _limits(unpenalised.likelihood.derivatives(design)[1], roughness)
    penalty = np.exp(limits.mean(axis=1)) @ roughness
    fit = maximise(sets, design, penalty, start)

    def loss(log_smoothing: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal fit
        value, gradient, fit = marginal_likelihood(
            sets, design, roughness, log_smoothing, fit.coefficients
        )
        return -value, -gradient

    best = optimize.minimize(
        loss,
        _best_candidate(fit, penalty, roughness, limits),
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        options={"gtol": 1e-4, "ftol": 1e-12, "maxiter": 100},
    )
    downhill = np.clip(best.x - loss(best.x)[1], *limits.T) - best.x
    return replace(fit, converged=fit.converged and bool(np.abs(downhill).max() < _FLAT))
