"""Every level's smooth covariance, in spline space; by EM where cells are missing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmfpca.decomposition.denoising import denoise_levels
from gmfpca.decomposition.face import light_face, noise_variance
from gmfpca.decomposition.imputation import (
    IMPUTED_SHARE,
    MAX_ROUNDS,
    column_sums,
    pilot_mean,
    settle,
)
from gmfpca.inference.smoothing import shrink
from gmfpca.numerics.components import Components, principal_components
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.structured.imputation import Completion, Imputer
from gmfpca.structured.missing import Filled, Gaps
from gmfpca.structured.moments import Moments


@dataclass(frozen=True)
class Smoothed:
    """The smooth model."""

    mean: np.ndarray
    levels: list[Components]  # every component with a positive eigenvalue
    raw: np.ndarray  # levels x size x size, the raw covariances in the coordinates of basis
    outside: np.ndarray  # levels, the rest of each trace
    basis: np.ndarray  # points x size, orthonormal
    completion: Completion

    def noise(self, kept: Sequence[Components]) -> float:
        """Return the variance that the kept components leave."""
        functions = np.vstack([level.functions for level in kept])
        return noise_variance(self.raw.sum(axis=0), self.outside.sum(), self.basis, functions)

    def flat(self) -> np.ndarray:
        """Return the numbers that have to settle."""
        return self.raw.ravel()

    def units(self) -> float:
        """Return the scale on which their change is judged."""
        return max(float(np.linalg.norm(self.raw)), 1e-300)


def _project_points(
    points: slice, curves: Filled, moments: Moments, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    block = curves.block(points=points)
    return block @ basis[points], moments.traces(block)


def _lightly_smoothed(model: Smoothed, moments: Moments, smoother: Smoother) -> np.ndarray:
    """Smooth each level together with those nested in it, and then take differences.

    Such a sum is the covariance of some curves' differences, noise included, which is what GCV
    needs. Two nested levels give the total and within covariances of multilevel FPCA.
    """
    nested = moments.inner_levels
    sums = zip(np.tensordot(nested, model.raw, axes=1), nested @ model.outside, strict=True)
    return np.tensordot(np.linalg.inv(nested), [light_face(*each, smoother) for each in sums], 1)


def smooth_covariances(
    values: np.ndarray,
    used: np.ndarray,
    gaps: Gaps,
    moments: Moments,
    smoother: Smoother,
    workers: Workers,
) -> tuple[Smoothed, int, bool]:
    """Estimate the mean and all levels' components from the ``used`` rows, as `settle` returns."""
    basis, (n_points, size) = smoother.orthonormal, smoother.orthonormal.shape
    sums, counts = add_up(column_sums(values[rows]) for rows in row_slices(*values.shape))
    pilot = basis @ pilot_mean(sums, counts, smoother)
    rounding = 1e-16 * np.mean(pilot**2)

    n_groups = np.array([*(codes.max() + 1 for codes in moments.groupings[1:]), len(used)])

    def components(smoothed: np.ndarray, raw: np.ndarray) -> list[Components]:
        scale = max(np.trace(raw.sum(axis=0)) / n_points, rounding)
        return [
            principal_components(own, basis, smoother.weights, scale).within_rank(count - 1)
            for own, count in zip(smoothed, n_groups, strict=True)
        ]

    def estimate(completion: Completion) -> Smoothed:
        curves = completion.curves
        parts = workers.map(_project_points, curves.column_slices(), curves, moments, basis)
        coordinates, traces = add_up(parts)
        raw = moments.covariances(coordinates)
        outside = traces - np.einsum("lii->l", raw) + completion.outside
        raw += completion.inside
        centre = curves.centre @ basis + coordinates.mean(axis=0)
        mean = basis @ (centre * shrink(smoother, centre**2, outside.sum() / len(used))[0])
        levels = components(denoise_levels(raw, outside, n_groups, smoother), raw)
        return Smoothed(mean, levels, raw, outside, basis, completion)

    def update(model: Smoothed) -> Smoothed:
        light = components(_lightly_smoothed(model, moments, smoother), model.raw)
        leading = [level.leading(None, IMPUTED_SHARE) for level in light]
        return estimate(
            imputer.complete(curves, model.mean, leading, model.noise(leading), workers)
        )

    curves = Filled(values, used, pilot, np.zeros((len(used), 0)), np.zeros((0, n_points)))
    n_levels = len(moments.weights)
    start = estimate(Completion(curves, np.zeros((n_levels, size, size)), np.zeros(n_levels)))
    if counts.min() == len(used):
        return start, 0, True
    imputer = Imputer.of(gaps, used, moments, smoother)
    rounds = workers.progress.track(range(1, MAX_ROUNDS), "Missing cells")
    return settle(start, update, rounds, accelerate=False)
