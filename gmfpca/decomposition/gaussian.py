"""Fast MFPCA of Gaussian curves: two passes over the data, and the rest in spline space."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gmfpca.decomposition.denoising import denoise_levels
from gmfpca.decomposition.effects import Effects, effect_errors
from gmfpca.decomposition.imputation import (
    MAX_ROUNDS,
    Estimates,
    Expected,
    Imputer,
    column_sums,
    pilot_mean,
)
from gmfpca.decomposition.multilevel import Basis, Moments, decompose, subject_weights
from gmfpca.decomposition.projected import GaussianModel, complete, mixed_model_scores, project
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.banded import Banded
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up


@dataclass(frozen=True)
class GaussianFit:
    """Fast MFPCA's estimates; curves stand subject by subject."""

    fixed: np.ndarray  # terms x splines
    fixed_covariance: np.ndarray  # of the flattened coefficients, with the bias of smoothing
    fixed_freedom: np.ndarray  # of the contrasts
    basis: Basis
    noise: float
    white_noise: float  # the part of the noise that no spline can follow
    # (inflation): curves x components, distinct covariances of the scores x pairs, each curve's one
    score: Callable[[float], tuple[np.ndarray, np.ndarray, np.ndarray]]
    rounds: int
    converged: bool


def _column_sums(part: tuple[Observations, Any]) -> tuple[np.ndarray, np.ndarray, int]:
    """Return each point's sum and number of observed values, and the missing cells in all."""
    values, groups = part[0].load(float)[0], part[0].groups
    sums, counts = column_sums(values)
    n_missing = values.size - counts.sum()
    if groups.weight is not None:
        seen = values == values
        sums, counts = groups.row_weights @ np.where(seen, values, 0), groups.row_weights @ seen
    return sums, counts, n_missing


def _column_squares(part: tuple[Observations, Any], mean: np.ndarray) -> np.ndarray:
    return np.nansum(part[0].groups.weighed((part[0].load(float)[0] - mean) ** 2), axis=0)


def _components(moments: Moments, data: Observations, smoother: Smoother, floor: float) -> Basis:
    """Return every component of the subject and the visit covariance."""
    total, within, total_outside, within_outside = moments[:4]
    between, within = denoise_levels(
        np.array([total - within, within]),
        np.array([total_outside - within_outside, within_outside]),
        np.array(data.groups.counts),
        smoother,
    )
    smoothed = moments._replace(total=between + within, within=within)
    scale = max(np.trace(total) / data.n_points, floor)
    return decompose(smoothed, smoother, scale, lambda covariance, *_: covariance)


def fit_gaussian(
    data: Observations,
    smoother: Smoother,
    smoothing_group: np.ndarray,
    contrasts: np.ndarray,
    weight: str,
    choose: Callable[[Basis], Basis],
    workers: Workers,
    survey: SampleDesign | None = None,
) -> GaussianFit:
    """Estimate the fixed effects, covariances (by EM where cells are missing) and scores."""
    n_points = data.n_points
    weights = subject_weights(data.groups.sizes, weight, data.groups.weights)
    blocks = data.blocks()
    cuts = np.cumsum([len(block.groups) for block in blocks])[:-1]
    held = workers.hold(list(zip(blocks, np.split(weights, cuts), strict=True)))

    sums, counts, n_missing = add_up(workers.map(_column_sums, held))
    pilot = pilot_mean(sums, counts, smoother)
    banded = Banded.of(smoother.design, float)
    projected, rough = workers.advance(
        project, held, None, smoother.orthonormal @ pilot, smoother, banded
    )
    within_share = rough[0] / rough[1] if rough[1] > 0 else float(data.nested)
    rounding = 1e-16 * np.sum(pilot**2) / n_points
    imputer = Imputer(smoother, banded, floor=rounding)
    centre = np.eye(data.design.shape[1], 1) * pilot
    weighed = data.groups.weighed(data.design)
    unscaled, last = np.linalg.inv(weighed.T @ data.design), dict[str, Any]()

    def update(model: GaussianModel | None) -> Estimates:
        parts = list(workers.map(complete, projected, model))
        curves = Expected.of(parts, weights[data.groups.codes, 0], smoother)
        raw = unscaled @ (weighed.T @ curves.coordinates) + centre
        effects = Effects.of(raw, curves.outside * np.diag(unscaled), smoothing_group, smoother)
        curves.coordinates[:] -= data.design @ (effects.coordinates - centre)
        last.update(model=model, effects=effects, residuals=curves.coordinates)
        moments = curves.moments(data.groups, weights, within_share)
        return Estimates(moments, effects.coordinates - centre)

    estimates, rounds, converged = update(None), 0, True
    if n_missing:
        counter = partial(workers.progress.track, range(1, MAX_ROUNDS + 1), "Missing cells")
        squares = add_up(workers.map(_column_squares, held, smoother.orthonormal @ pilot))
        # Zeros in the gaps scale the moments down by the observed share, or by its square.
        flat = estimates.flat() * (data.groups.counts[1] * n_points / counts.sum())
        start = Estimates(estimates.moved_to(flat).moments, estimates.effects)
        estimates, rounds, converged = imputer.run(start, update, (squares, counts), counter)
    elif rough[1] > 0:  # without gaps this is known exactly
        estimates = Estimates(
            estimates.moments._replace(within_outside=rough[0]), estimates.effects
        )

    basis = choose(_components(estimates.moments, data, smoother, rounding))
    model = imputer.model(estimates, basis)

    def score(inflation: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inflated = replace(model, noise=model.noise * inflation)
        parts = workers.map(mixed_model_scores, projected, inflated)
        scores, covariance, rows = zip(*parts, strict=True)
        offsets = np.cumsum([0, *map(len, covariance)])
        rows = tuple(row + offset for row, offset in zip(rows, offsets, strict=False))
        return np.vstack(scores), np.vstack(covariance), np.concatenate(rows)

    residuals = np.split(last["residuals"], data.groups.starts[cuts])
    shared = unscaled, last["model"] or model, smoother, contrasts, workers, survey
    return GaussianFit(
        last["effects"].coordinates @ smoother.to_coefficients.T,
        *effect_errors(projected, residuals, last["effects"], *shared),
        basis,
        float(model.noise),
        estimates.moments.total_outside / max(n_points - smoother.splines.size, 1),
        score,
        rounds,
        converged,
    )
