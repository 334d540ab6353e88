"""What a subject's curves say about its true scores and its true spread between visits.

A fit's posterior is its prior, N(0, eigenvalues), times the data's part. Dividing the prior out
lets another one take its place. Every quantity here is in units of its eigenvalue's root.
"""

from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.groups import Groups, row_slices
from gmfpca.regression.cox.spread import Contrasts, SpreadPrior
from gmfpca.results.fit import Fit

_FEWEST_REPEATS = 0.25  # a subject; with fewer, the levels are told apart by their shapes
_SURE = 1e-9  # keeps a posterior variance inside (0, prior), which rounding can spoil


@dataclass(frozen=True)
class Evidence:
    """Each subject's log likelihood of its true features x: shift @ x - x @ precision @ x / 2."""

    precision: np.ndarray  # subjects x features x features
    shift: np.ndarray  # subjects x features


@dataclass(frozen=True)
class Posteriors:
    """The posteriors of some of a fit's subjects."""

    names: list[str]  # those of `Fit.features`
    units: np.ndarray  # the root of each one's eigenvalue
    mean: np.ndarray  # subjects x subject components
    precision: np.ndarray  # subjects x components x components, the prior's included
    visits: list[Contrasts]  # of each visit component

    @classmethod
    def of(cls, fit: Fit, subjects: np.ndarray) -> "Posteriors":
        """Read a fit that holds the covariance of each curve's scores."""
        levels, n_top = fit.levels.values(), len(fit.levels["subject"].eigenvalues)
        groups, order = Groups.sorting(fit.levels["subject"].unit_of_curve)
        groups, chosen = groups.select(subjects)
        order, unit = order[chosen], np.sqrt(np.concatenate([lv.eigenvalues for lv in levels]))
        scores = np.hstack([lv.scores.to_numpy()[lv.unit_of_curve[order]] for lv in levels]) / unit
        first, second = np.triu_indices(len(unit))
        place = np.empty((len(unit), len(unit)), np.int64)
        place[first, second] = place[second, first] = np.arange(len(first))
        stored, row = fit.internals.score_covariance, fit.internals.covariance_row
        assert stored is not None
        row = order if row is None else row[order]

        def covariance(curves: np.ndarray, left: slice, right: slice) -> np.ndarray:
            return stored[row[curves]][..., place[left, right]] / np.outer(unit[left], unit[right])

        top, bottom, leading = slice(n_top), slice(n_top, None), groups.starts[:-1]
        variances, axes = np.linalg.eigh(covariance(leading, top, top))
        root = axes / np.sqrt(np.clip(variances, _SURE, 1 - _SURE))[:, None]
        learnt, squares = np.empty((2, len(order), len(unit) - n_top))
        for size in np.unique(groups.sizes):
            alike = np.flatnonzero(groups.sizes == size)
            for part in row_slices(len(alike), size * len(unit) * max(size, len(unit))):
                curves = leading[alike[part], None] + np.arange(size)
                shared = covariance(curves, bottom, top) @ root[alike[part], None]
                own = np.diagonal(covariance(curves, bottom, bottom), axis1=2, axis2=3)
                learnt[curves], squares[curves] = _contrasts(scores[curves, bottom], own, shared)
        visits = [Contrasts(groups, *own) for own in zip(learnt.T, squares.T, strict=True)]
        precision = root @ root.transpose(0, 2, 1)
        return cls(list(fit.features()), unit, scores[leading, top], precision, visits)

    @property
    def error_growth(self) -> float:
        """How much the estimated variation between visits adds to a calibration's variance.

        A true variance is the total less the error's, and a calibration answers to both alike.
        The total rests on the subjects, and the error's on their repeated visits.
        """
        if not self.visits:
            return 1.0
        return 1 + 1 / max(self.visits[0].groups.sizes.mean() - 1, _FEWEST_REPEATS)

    def contrasts(self, name: str) -> Contrasts:
        """Return what bears on one of the SDs."""
        return self.visits[self.names.index(name) - self.mean.shape[1]]

    def evidence(self, priors: dict[str, SpreadPrior], regressors: np.ndarray) -> Evidence:
        """Return the evidence on the subject scores, and then on the SDs that have a prior."""
        n_subjects, n_top = self.mean.shape
        size = n_top + len(priors)
        precision, shift = np.zeros((n_subjects, size, size)), np.empty((n_subjects, size))
        precision[:, :n_top, :n_top] = self.precision - np.eye(n_top)
        shift[:, :n_top] = (self.precision @ self.mean[:, :, None])[:, :, 0]
        for k, (name, prior) in enumerate(priors.items(), n_top):
            precision[:, k, k], shift[:, k] = prior.evidence(self.contrasts(name), regressors)
        return Evidence(precision, shift)


def _contrasts(
    mean: np.ndarray, variance: np.ndarray, shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Decorrelate each component over a subject's visits; arrays are subjects x visits x ...

    Visits are correlated through the subject's scores alone, on which ``shared`` loads.
    """
    shared, visits = shared.transpose(0, 2, 1, 3), np.arange(mean.shape[1])
    explained = -shared @ shared.transpose(0, 1, 3, 2)
    explained[:, :, visits, visits] = 1 - variance.transpose(0, 2, 1)
    learnt, axes = np.linalg.eigh(explained)
    squares = np.einsum("ijk,ikja->iak", mean, axes) ** 2
    return np.clip(learnt, _SURE, 1).transpose(0, 2, 1), squares
