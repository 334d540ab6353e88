"""The components of one level of variation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gmfpca.numerics.components import Components, sssod

VANISHING_EIGENVALUE = 1e-4  # an SD of 0.01 on the link scale


def grid_index(grid: np.ndarray) -> pd.Index:
    """Return the index of results that run over the grid."""
    return pd.Index(np.array(grid), name="grid")


def level_title(name: str) -> str:
    """Return a level's name for the start of a title; a design's own terms keep their spelling."""
    return name.capitalize() if name in ("subject", "visit", "curve") else name


def component_name(level: str, number: int) -> str:
    """Name a component so that nobody takes it for a person or a day."""
    return f"{level_title(level)} component {number}"


@dataclass(frozen=True, repr=False, eq=False)
class Level:
    """Eigenfunctions and scores of one level; components are numbered from 1.

    Attributes
    ----------
    eigenfunctions : DataFrame
        Grid x component, orthonormal on the domain rescaled to [0, 1]; after `rotate`, under
        its weights. At a level with slopes this is the intercept's part, where they are zero.
    slopes : dict of str to DataFrame
        Each random slope's part of the components, for one unit of its covariate: the same
        columns, and the same scores. The parts are orthonormal together once the covariates are
        centred and scaled.
    eigenvalues : Series
        Variances of the scores on the link scale, from the global model.
    scores, score_sd : DataFrame
        Unit x component: posterior means, and the SD of each about the unit's true score. In a
        calibrated fit that is the score on the population's mean and eigenfunctions, so the SD
        includes their error. Otherwise it is the score on the estimated ones.
    initial_eigenvalues : Series
        The variance of step 3's covariance along each eigenfunction. It sets the order of a fit
        that is not refined.
    retained : float
        The share of the level's variance that these components hold. The rest is its
        *remainder*, which intervals allow for.
    """

    eigenfunctions: pd.DataFrame
    eigenvalues: pd.Series
    scores: pd.DataFrame
    score_sd: pd.DataFrame
    initial_eigenvalues: pd.Series
    retained: float
    unit_of_curve: np.ndarray  # the row of `scores` that each curve uses
    slopes: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    # The rest is no part of the public interface. A level's terms are its intercept and its slopes.
    slope_values: np.ndarray | None = None  # curves x slopes
    remainder: np.ndarray | None = None  # terms x points x rank: a root of its covariance
    norms: np.ndarray | None = None  # in a joint fit: those of this outcome's parts, squared

    @property
    def variances(self) -> pd.Series:
        """The variance that each component gives the curves; outside joint fits, its eigenvalue."""
        return (self.eigenvalues * (1 if self.norms is None else self.norms)).rename("variance")

    @property
    def explained(self) -> pd.Series:
        """Each component's share of the variance that the level's components hold."""
        return (self.variances / self.variances.sum()).rename("explained")

    @property
    def share(self) -> pd.Series:
        """Each component's share of the level's whole variance; together they hold `retained`."""
        return (self.explained * self.retained).rename("share")

    @property
    def sssod(self) -> pd.Series:
        """Each eigenfunction's roughness: its scaled sum of squared second-order differences."""
        functions = self.eigenfunctions
        parts = [functions]
        if self.slope_values is not None:  # the intercept's part alone depends on their origin
            whole = whole_functions(self).T
            terms = np.vsplit(whole, len(whole) // len(functions))
            parts = [pd.DataFrame(own, functions.index) for own in terms]
        if functions.index.nlevels > 1:
            parts = [own for part in parts for _, own in part.groupby(level=0)]
        values = sum(sssod(own.to_numpy().T, own.index.get_level_values(-1)) for own in parts)
        return pd.Series(values, index=functions.columns, name="sssod")

    def __repr__(self) -> str:
        units, components = self.scores.shape
        return (
            f"Level({components} components, {units:,} rows of scores, "
            f"variance {self.variances.sum():.4g})"
        )


def term_values(level: Level, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return curves x terms: one for the intercept, and then each slope's covariate."""
    ones = np.ones((len(level.unit_of_curve[rows]), 1))
    return ones if level.slope_values is None else np.hstack([ones, level.slope_values[rows]])


def term_functions(level: Level) -> np.ndarray:
    """Return terms x points x components: the intercept's part, and then each slope's."""
    return np.array([own.to_numpy() for own in (level.eigenfunctions, *level.slopes.values())])


def whole_functions(level: Level) -> np.ndarray:
    """Return components x (terms x points), in terms that are orthonormal over the curves."""
    values = term_values(level)
    root = np.linalg.qr(values, mode="r") / np.sqrt(len(values))
    root *= np.where(np.diag(root) < 0, -1, 1)[:, None]
    return np.hstack([own.T for own in np.tensordot(root, term_functions(level), 1)])


def covariance_root(level: Level) -> np.ndarray:
    """Return terms x points x rank: a root of the level's whole covariance, remainder included."""
    kept = term_functions(level) * np.sqrt(level.eigenvalues.to_numpy())
    return kept if level.remainder is None else np.concatenate([kept, level.remainder], axis=2)


def label_functions(
    functions: np.ndarray,
    eigenvalues: np.ndarray,
    initial_eigenvalues: np.ndarray,
    retained: float,
    grid: np.ndarray,
    slopes: Sequence[str] = (),
) -> Level:
    """Return a level without any group, from terms x points x components."""
    numbers = pd.Index(np.arange(1, len(eigenvalues) + 1), name="component")
    intercept, *others = (pd.DataFrame(own, grid_index(grid), numbers) for own in functions)
    return Level(
        intercept,
        pd.Series(eigenvalues, index=numbers, name="eigenvalue"),
        intercept.iloc[:0],
        intercept.iloc[:0],
        pd.Series(initial_eigenvalues, index=numbers, name="initial_eigenvalue"),
        retained,
        np.empty(0, np.int64),
        dict(zip(slopes, others, strict=True)),
    )


def label_scores(
    level: Level, units: pd.Index, unit_of_curve: np.ndarray, scores: np.ndarray, sd: np.ndarray
) -> Level:
    """Give a level its groups, and their scores."""
    mean, spread = (pd.DataFrame(own, units, level.eigenvalues.index) for own in (scores, sd))
    return replace(
        level, scores=mean, score_sd=spread, unit_of_curve=unit_of_curve.astype(np.int64)
    )


def label_level(
    components: Components,
    grid: np.ndarray,
    units: pd.Index,
    unit_of_curve: np.ndarray,
    scores: np.ndarray,
    score_sd: np.ndarray,
) -> Level:
    """Label step 3's estimate of a level without slopes."""
    values = components.eigenvalues, components.eigenvalues, components.retained
    level = label_functions(components.functions.T[None], *values, grid)
    return label_scores(level, units, unit_of_curve, scores, score_sd)
