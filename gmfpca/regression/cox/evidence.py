"""What a subject's curves say about its true scores and its true spread between visits.

A fit's posterior is its prior, N(0, eigenvalues), times the data's part. Dividing the prior out
lets another one take its place. Every quantity here is in units of its eigenvalue's root.
"""

from dataclasses import dataclass

import numpy as np

from gmfpca.numerics.groupings import Grouping
from gmfpca.numerics.groups import Groups, row_slices
from gmfpca.numerics.triangles import triangle_places
from gmfpca.regression.cox.spread import Contrasts, SpreadPrior
from gmfpca.results.fit import Fit

_FEWEST_REPEATS = 0.25  # a subject; with fewer, the levels are told apart by their shapes
_SURE = 1e-9  # keeps a posterior variance inside (0, prior), which rounding can spoil
_JITTER = 1e-7  # covariances may be stored in single precision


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
    def of(cls, fit: Fit, subjects: np.ndarray, names: list[str]) -> "Posteriors":
        """Read the named features off a fit; any level that they leave out is integrated out."""
        stored = _Stored.of(fit, names)
        leading = stored.groupings["subject"].first[subjects]
        variances, axes = np.linalg.eigh(stored.covariance(leading, ["subject"], ["subject"]))
        root = axes / np.sqrt(np.clip(variances, _SURE, 1 - _SURE))[:, None]
        within = [name for name, own in stored.columns.items() if len(own) and name != "subject"]
        return cls(
            names,
            np.concatenate([stored.unit[stored.columns[name]] for name in ("subject", *within)]),
            stored.scores("subject", leading),
            root @ root.transpose(0, 2, 1),
            [own for name in within for own in stored.contrasts(name, subjects)],
        )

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


@dataclass(frozen=True)
class _Stored:
    """A fit's scores and each curve's covariance of them, for the components in use."""

    fit: Fit
    groupings: dict[str, Grouping]
    numbers: dict[str, list[int]]
    columns: dict[str, np.ndarray]  # among the scores of all levels
    unit: np.ndarray
    place: np.ndarray  # of each two columns in the stored triangle

    @classmethod
    def of(cls, fit: Fit, names: list[str]) -> "_Stored":
        numbers, columns, size = {}, {}, 0
        for name, level in fit.levels.items():
            suffix, index = "_sd" * (name != "subject"), level.eigenvalues.index
            numbers[name] = [number for number in index if f"{name}_{number}{suffix}" in names]
            columns[name] = size + np.flatnonzero(index.isin(numbers[name]))
            size += len(index)
        groupings = {name: Grouping(level.unit_of_curve) for name, level in fit.levels.items()}
        unit = np.sqrt(np.concatenate([level.eigenvalues for level in fit.levels.values()]))
        return cls(fit, groupings, numbers, columns, unit, triangle_places(size))

    def scores(self, name: str, curves: np.ndarray) -> np.ndarray:
        level = self.fit.levels[name]
        own = level.scores[self.numbers[name]].to_numpy()[level.unit_of_curve[curves]]
        return own / self.unit[self.columns[name]]

    def covariance(self, curves: np.ndarray, left: list[str], right: list[str]) -> np.ndarray:
        stored, row = self.fit.internals.score_covariance, self.fit.internals.covariance_row
        assert stored is not None
        a, b = (np.concatenate([self.columns[name] for name in own]) for own in (left, right))
        own = stored[curves if row is None else row[curves]]
        return own[..., self.place[np.ix_(a, b)]] / np.outer(self.unit[a], self.unit[b])

    def contrasts(self, name: str, subjects: np.ndarray) -> list[Contrasts]:
        """Decorrelate each component of a level over each subject's groups at that level.

        Two groups are correlated through the scores of the levels that hold both.
        """
        level, owner = self.groupings[name], self.groupings["subject"]
        groups, order = Groups.sorting(owner.codes[level.first])
        groups, chosen = groups.select(subjects)
        first, count = level.first[order[chosen]], len(self.columns[name])
        around = [k for k, own in self.groupings.items() if k != name and level.is_nested_in(own)]
        around.sort(key=lambda other: len(self.groupings[other]))
        ends = np.cumsum([len(self.columns[other]) for other in around])
        learnt, squares = np.empty((2, len(first), count))
        for size in np.unique(groups.sizes):
            alike, diagonal = groups.starts[:-1][groups.sizes == size], np.arange(size)
            for part in row_slices(len(alike), size * len(self.unit) * max(size, len(self.unit))):
                rows = alike[part, None] + diagonal
                curves = first[rows]
                outer = self.covariance(curves, around, around)
                outer += (_JITTER * outer + _SURE**2) * np.eye(ends[-1])
                loads = np.linalg.solve(
                    np.linalg.cholesky(outer), self.covariance(curves, around, [name])
                ).transpose(0, 3, 1, 2)
                explained = np.zeros((len(rows), count, size, size))
                for other, shared in zip(around, np.split(loads, ends[:-1], axis=3), strict=True):
                    codes = self.groupings[other].codes[curves][:, None]
                    explained -= (
                        shared @ shared.swapaxes(2, 3) * (codes[..., None] == codes[:, :, None])
                    )
                variance = np.einsum("ijkk->ikj", self.covariance(curves, [name], [name]))
                explained[:, :, diagonal, diagonal] = 1 - variance
                shares, axes = np.linalg.eigh(explained)
                learnt[rows] = np.clip(shares, _SURE, 1).transpose(0, 2, 1)
                squares[rows] = np.einsum("ijk,ikja->iak", self.scores(name, curves), axes) ** 2
        return [Contrasts(groups, *own) for own in zip(learnt.T, squares.T, strict=True)]
