"""Every level's smooth covariance, in spline space; by EM where cells are missing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gmfpca.decomposition.face import face, light_face, noise_variance
from gmfpca.numerics.components import Components, principal_components
from gmfpca.numerics.splines import Smoother
from gmfpca.numerics.workers import Workers, add_up
from gmfpca.structured.imputation import Completion, Imputer
from gmfpca.structured.missing import Filled, Gaps, column_means
from gmfpca.structured.moments import Moments

_MAX_ROUNDS = 100
_TOLERANCE = 5e-4  # relative change of the covariances between rounds of imputation
_IMPUTED_SHARE = 0.999  # of each level's variance, used to predict missing cells


@dataclass(frozen=True)
class Smoothed:
    """The smooth model."""

    mean: np.ndarray
    levels: list[Components]  # every component with a positive eigenvalue
    total: np.ndarray  # the raw covariance of a curve, in the coordinates of basis
    outside: float  # the rest of its trace
    basis: np.ndarray  # points x size, orthonormal
    completion: Completion
    rounds: int
    converged: bool

    def noise(self, kept: Sequence[Components]) -> float:
        """Return the variance that the kept components leave."""
        functions = np.vstack([level.functions for level in kept])
        return noise_variance(self.total, self.outside, self.basis, functions)


def _project_points(
    points: slice, curves: Filled, moments: Moments, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    block = curves.block(points=points)
    return block @ basis[points], moments.traces(block)


def _smooth_levels(
    raw: np.ndarray,
    outside: np.ndarray,
    moments: Moments,
    smoother: Smoother,
    scale: float,
    smooth: Callable[..., np.ndarray],
) -> list[Components]:
    """Smooth each level together with those nested in it, and then take differences.

    Such a sum is the covariance of some curves' differences, noise included, which is what GCV
    needs. Two nested levels give the total and within covariances of multilevel FPCA.
    """
    nested = moments.inner_levels
    sums = zip(np.tensordot(nested, raw, axes=1), nested @ outside, strict=True)
    smoothed = np.tensordot(np.linalg.inv(nested), [smooth(*each, smoother) for each in sums], 1)
    most = [
        *(int(codes.max()) for codes in moments.groupings[1:]),
        moments.own_weights.shape[1] - 1,
    ]
    return [
        principal_components(own, smoother.orthonormal, smoother.weights, scale).within_rank(rank)
        for own, rank in zip(smoothed, most, strict=True)
    ]


def smooth_covariances(
    values: np.ndarray,
    used: np.ndarray,
    gaps: Gaps,
    moments: Moments,
    smoother: Smoother,
    workers: Workers,
) -> Smoothed:
    """Estimate the mean and all levels' components from the ``used`` rows."""
    basis, (n_points, size) = smoother.orthonormal, smoother.orthonormal.shape
    means, counts = column_means(values)
    pilot = basis @ smoother.smooth(means)
    rounding = 1e-16 * np.mean(pilot**2)
    imputer = Imputer.of(gaps, used, moments, smoother) if counts.min() < len(used) else None
    curves = Filled(values, used, pilot, np.zeros((len(used), 0)), np.zeros((0, n_points)))
    n_levels = len(moments.weights)
    completion = Completion(curves, np.zeros((n_levels, size, size)), np.zeros(n_levels))
    previous = None
    for rounds in workers.progress.track(range(1, _MAX_ROUNDS + 1), "Covariances"):
        curves = completion.curves
        parts = workers.map(_project_points, curves.column_slices(), curves, moments, basis)
        coordinates, traces = add_up(parts)
        raw = moments.covariances(coordinates)
        outside = traces - np.einsum("lii->l", raw) + completion.outside
        raw += completion.inside

        centre = curves.centre @ basis + coordinates.mean(axis=0)
        mean = basis @ (centre * smoother.shrinkage(centre**2, outside.sum() / len(used)))
        total = raw.sum(axis=0)
        scale = max(np.trace(total) / n_points, rounding)
        levels = _smooth_levels(raw, outside, moments, smoother, scale, face)
        change = np.inf if previous is None else np.linalg.norm(raw - previous)
        model = Smoothed(
            mean,
            levels,
            total,
            float(outside.sum()),
            basis,
            completion,
            rounds,
            converged=imputer is None or bool(change <= _TOLERANCE * np.linalg.norm(raw)),
        )
        if imputer is None or model.converged:
            break
        light = _smooth_levels(raw, outside, moments, smoother, scale, light_face)
        leading = [level.leading(None, _IMPUTED_SHARE) for level in light]
        completion = imputer.complete(curves, mean, leading, model.noise(leading), workers)
        previous = raw
    return model
