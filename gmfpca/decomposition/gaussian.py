"""Fast MFPCA of Gaussian curves: two passes over the data, and the rest in spline space."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfpca.decomposition.multilevel import Basis, Moments, covariances, decompose, subject_weights
from gmfpca.decomposition.projected import GaussianModel, complete, mixed_model_scores, project
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up

_MAX_ROUNDS = 100
_TOLERANCE = 5e-4  # relative change of the covariances between rounds of imputation
_IMPUTED_SHARE = 0.999  # of each level's variance, used to predict missing cells
_LEAST_NOISE = 1e-8  # of the total variance: keeps the equations solvable for noiseless curves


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
    y = part[0].load(float)[0]
    seen = y == y
    return np.sum(y, axis=0, where=seen), seen.sum(axis=0)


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
    """Return the covariance of the smoothed effects' coefficients, with subjects as clusters."""
    influence = data.design @ np.linalg.inv(data.design.T @ data.design)
    covariance = np.zeros((kept.size, kept.size))
    for subjects in data.groups.split(2000):
        groups, rows = data.groups.select(subjects)
        moves = groups.sum(influence[rows, :, None] * residuals[rows, None, :]) * kept
        moves = (moves @ smoother.to_coefficients.T).reshape(len(groups), -1)
        covariance += moves.T @ moves
    return covariance * len(data.groups) / (len(data.groups) - 1)


def _noise_variance(moments: Moments, basis: Basis, smoother: Smoother) -> float:
    """Return the raw variance a dimension in the directions that no component spans.

    Subtracting the smoothed variance instead would count the smoother's shrinkage as noise.
    """
    n_points = len(smoother.design)
    spanned = np.linalg.qr((basis.functions @ smoother.orthonormal).T)[0]
    raw = np.trace(moments.total) + moments.total_outside
    left = raw - np.trace(spanned.T @ moments.total @ spanned)
    return max(left / max(n_points - spanned.shape[1], 1), _LEAST_NOISE * raw / n_points, 1e-150)


def fit_gaussian(
    data: Observations,
    smoother: Smoother,
    smoothing_group: np.ndarray,
    weight: str,
    choose: Callable[[Basis], Basis],
    workers: Workers,
) -> GaussianFit:
    """Estimate the fixed effects, covariances (by EM where cells are missing) and scores."""
    n_points, to_coefficients = data.n_points, smoother.to_coefficients
    weights = subject_weights(data.groups.sizes, weight)
    blocks = data.blocks()
    cuts = np.cumsum([len(block.groups) for block in blocks])[:-1]
    held = workers.hold(list(zip(blocks, np.split(weights, cuts), strict=True)))

    sums, counts = add_up(workers.map(_column_sums, held))
    seen = np.flatnonzero(counts)
    pilot = smoother.smooth(np.interp(np.arange(n_points), seen, sums[seen] / counts[seen]))
    banded = Banded.of(smoother.design, float)
    band = banded.gram(np.ones((1, n_points)))
    projected, rough = workers.advance(
        project, held, None, smoother.orthonormal @ pilot, smoother, banded
    )
    within_share = rough[0] / rough[1] if rough[1] > 0 else float(len(data.groups) < len(data))
    rounding = 1e-16 * np.sum(pilot**2) / n_points

    def mixed_model(basis: Basis) -> GaussianModel:
        noise = _noise_variance(moments, basis, smoother)
        loadings = smoother.coefficients(basis.functions)
        fixed = effects @ to_coefficients.T
        return GaussianModel(
            banded, band, fixed, loadings, basis.eigenvalues, len(basis.subject), noise
        )

    model, previous, converged = None, None, False
    for rounds in workers.progress.track(range(1, _MAX_ROUNDS + 1), "Covariances"):  # noqa: B007
        parts = list(workers.map(complete, held, model, states=projected))
        coordinates = np.vstack([part.projection for part in parts]) @ to_coefficients
        squares, *extra = add_up(tuple(part[1:]) for part in parts)
        extra = [to_coefficients.T @ matrix @ to_coefficients for matrix in extra]
        inside = weights[data.groups.codes, 0] @ np.sum(coordinates**2, axis=1)
        outside = max(squares - inside - np.trace(extra[0]), 0)
        effects, kept = _fixed_effects(coordinates, data, pilot, outside, smoothing_group, smoother)
        coordinates -= data.design @ effects
        current = np.add(covariances(coordinates, data.groups, weights), extra)
        moments = Moments(current[0], current[1], outside, outside * within_share)
        every = decompose(moments, smoother, rounding)
        change = np.inf if previous is None else np.linalg.norm(current - previous)
        converged = counts.min() == len(data) or change <= _TOLERANCE * np.linalg.norm(current)
        if converged:
            break
        leading = (level.leading(None, _IMPUTED_SHARE) for level in (every.subject, every.visit))
        model, previous = mixed_model(Basis(*leading)), current

    basis = choose(every)
    model = mixed_model(basis)
    scores, covariance, rows = zip(
        *workers.map(mixed_model_scores, held, model, states=projected), strict=True
    )
    offsets = np.cumsum([0, *map(len, covariance)])
    effects[0] += pilot
    return GaussianFit(
        effects @ to_coefficients.T,
        _sandwich(coordinates, kept, data, smoother),
        basis,
        float(model.noise),
        np.vstack(scores),
        np.vstack(covariance),
        np.concatenate([row + offset for row, offset in zip(rows, offsets, strict=False)]),
        rounds,
        bool(converged),
    )
