"""Step 3: subject and visit eigenfunctions from total and within-subject covariances."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmfpca.decomposition.face import face
from gmfpca.numerics.components import Components, principal_components
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.splines import Smoother

WEIGHTS = ("curve", "subject")


class Moments(NamedTuple):
    """Raw covariances in the smoother's coordinates, and the part of each trace outside them."""

    total: np.ndarray
    within: np.ndarray
    total_outside: float
    within_outside: float
    n_subjects: int


@dataclass(frozen=True)
class Basis:
    """The components of both levels; ``visit`` is empty where each subject has one curve."""

    subject: Components
    visit: Components

    @property
    def functions(self) -> np.ndarray:
        """All eigenfunctions, the subject's first: components x points."""
        return np.vstack([self.subject.functions, self.visit.functions])

    @property
    def eigenvalues(self) -> np.ndarray:
        """All eigenvalues, the subject's first."""
        return np.concatenate([self.subject.eigenvalues, self.visit.eigenvalues])


def subject_weights(sizes: np.ndarray, weight: str, survey: Any = 1.0) -> np.ndarray:
    """Return subjects x 2 weights: of a curve, and of its deviation from its subject's mean.

    The first makes the total covariance; the second the within-subject one, to which a subject
    with one visit adds nothing. Each subject counts as often as its ``survey`` weight says.
    """
    sizes, counts = sizes.astype(float), np.broadcast_to(survey, sizes.shape)
    repeated = sizes > 1
    if weight == "curve":
        total = counts / (counts @ sizes)
        within = counts * sizes / (counts * sizes @ (sizes - 1) or 1)
    else:
        total = counts / (counts.sum() * sizes)
        within = counts / ((counts @ repeated or 1) * np.maximum(sizes - 1, 1))
    return np.column_stack([total, within * repeated])


def transformed(
    rows: np.ndarray, groups: Groups, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the data whose cross products are the total and the within-subject covariance."""
    root = np.sqrt(weights)[groups.codes].astype(rows.dtype)
    means = groups.sum(rows) / groups.sizes[:, None].astype(rows.dtype)
    return rows * root[:, :1], (rows - means[groups.codes]) * root[:, 1:]


def covariances(
    coordinates: np.ndarray, groups: Groups, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the raw total and within-subject covariances of centred curves."""
    total, within = transformed(coordinates, groups, weights)
    return total.T @ total, within.T @ within


def decompose(
    moments: Moments,
    smoother: Smoother,
    floor: float = 0.0,
    smooth: Callable[..., np.ndarray] = face,
) -> Basis:
    """Smooth both covariances and return every component with a positive eigenvalue.

    ``floor`` is a variance beside which rounding error is judged, if the curves' own is smaller.
    """
    total = smooth(moments.total, moments.total_outside, smoother)
    within = smooth(moments.within, moments.within_outside, smoother)
    scale = max(np.trace(moments.total) / len(smoother.design), floor)
    subject, visit = (
        principal_components(covariance, smoother.orthonormal, smoother.weights, scale)
        for covariance in (total - within, within)
    )
    return Basis(subject.within_rank(moments.n_subjects - 1), visit)
