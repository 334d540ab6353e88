"""Fast MFPCA of Gaussian curves: two passes over the data, and the rest in spline space."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.decomposition.imputation import (
    MAX_ROUNDS,
    Estimates,
    Expected,
    Imputer,
    column_sums,
    pilot_mean,
    settle,
)
from gmfpca.decomposition.multilevel import Basis, decompose, subject_weights
from gmfpca.decomposition.projected import complete, mixed_model_scores, project
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up


@dataclass(frozen=True)
class GaussianFit:
    """Fast MFPCA's estimates; curves stand subject by subject."""

    fixed: np.ndarray  # terms x splines
    fixed_covariance: np.ndarray  # of the flattened coefficients
    basis: Basis
    noise: float
    scores: np.ndarray  # curves x components
    covariance: np.ndarray  # distinct covariances of the scores x pairs
    covariance_row: np.ndarray  # curves
    rounds: int
    converged: bool


def _column_sums(part: tuple[Observations, Any]) -> tuple[np.ndarray, np.ndarray]:
    return column_sums(part[0].load(float)[0])


def _fixed_effects(
    coordinates: np.ndarray,
    data: Observations,
    pilot: np.ndarray,
    outside: float,
    smoothing_group: np.ndarray,
    smoother: Smoother,
) -> tuple[np.ndarray, np.ndarray]:
    """Regress on the design and smooth by GCV: the effects' coordinates and their shrinkage."""
    inverse = np.linalg.inv(data.design.T @ data.design)
    raw = inverse @ (data.design.T @ coordinates)
    raw[0] += pilot
    kept = np.empty_like(raw)
    for group in np.unique(smoothing_group):
        terms = smoothing_group == group
        noise = outside * np.diag(inverse)[terms].sum()
        kept[terms] = smoother.shrinkage(np.sum(raw[terms] ** 2, axis=0), noise)
    effects = raw * kept
    effects[0] -= pilot
    return effects, kept


def _sandwich(
    residuals: np.ndarray, kept: np.ndarray, data: Observations, smoother: Smoother
) -> np.ndarray:
    """Return the covariance of the smoothed effects' coefficients, with subjects as clusters.

    The root of the shrinkage, not the shrinkage itself, allows for the bias of smoothing.
    """
    influence = data.design @ np.linalg.inv(data.design.T @ data.design)
    covariance = np.zeros((kept.size, kept.size))
    for subjects in data.groups.split(2000):
        groups, rows = data.groups.select(subjects)
        moves = groups.sum(influence[rows, :, None] * residuals[rows, None, :]) * np.sqrt(kept)
        moves = (moves @ smoother.to_coefficients.T).reshape(len(groups), -1)
        covariance += moves.T @ moves
    return covariance * len(data.groups) / (len(data.groups) - 1)


def fit_gaussian(
    data: Observations,
    smoother: Smoother,
    smoothing_group: np.ndarray,
    weight: str,
    choose: Callable[[Basis], Basis],
    workers: Workers,
) -> GaussianFit:
    """Estimate the fixed effects, covariances (by EM where cells are missing) and scores."""
    n_points = data.n_points
    weights = subject_weights(data.groups.sizes, weight)
    blocks = data.blocks()
    cuts = np.cumsum([len(block.groups) for block in blocks])[:-1]
    held = workers.hold(list(zip(blocks, np.split(weights, cuts), strict=True)))

    sums, counts = add_up(workers.map(_column_sums, held))
    pilot = pilot_mean(sums, counts, smoother)
    banded = Banded.of(smoother.design, float)
    projected, rough = workers.advance(
        project, held, None, smoother.orthonormal @ pilot, smoother, banded
    )
    within_share = rough[0] / rough[1] if rough[1] > 0 else float(data.nested)
    rounding = 1e-16 * np.sum(pilot**2) / n_points
    imputer = Imputer(smoother, banded, floor=rounding)
    residuals = kept = np.empty(0)

    def update(guess: Estimates | None) -> Estimates:
        nonlocal residuals, kept
        model = None if guess is None else imputer.predictor(guess)
        parts = list(workers.map(complete, projected, model))
        curves = Expected.of(parts, weights[data.groups.codes, 0], smoother)
        residuals = curves.coordinates
        effects, kept = _fixed_effects(
            residuals, data, pilot, curves.outside, smoothing_group, smoother
        )
        residuals -= data.design @ effects
        return Estimates(curves.moments(data.groups, weights, within_share), effects)

    estimates, rounds, converged = update(None), 0, True
    if counts.min() < len(data):
        counter = workers.progress.track(range(1, MAX_ROUNDS + 1), "Missing cells")
        # Zeros in the gaps scale the moments down by the observed share, or by its square.
        flat = estimates.flat() * (len(data) * n_points / counts.sum())
        start = Estimates(estimates.moved_to(flat).moments, estimates.effects)
        estimates, rounds, converged = settle(start, update, counter)
    elif rough[1] > 0:  # without gaps this is known exactly
        estimates = Estimates(
            estimates.moments._replace(within_outside=rough[0]), estimates.effects
        )

    basis = choose(decompose(estimates.moments, smoother, rounding))
    model = imputer.model(estimates, basis)
    scores, covariance, rows = zip(*workers.map(mixed_model_scores, projected, model), strict=True)
    offsets = np.cumsum([0, *map(len, covariance)])
    estimates.effects[0] += pilot
    return GaussianFit(
        estimates.effects @ smoother.to_coefficients.T,
        _sandwich(residuals, kept, data, smoother),
        basis,
        float(model.noise),
        np.vstack(scores),
        np.vstack(covariance),
        np.concatenate([row + offset for row, offset in zip(rows, offsets, strict=False)]),
        rounds,
        converged,
    )
