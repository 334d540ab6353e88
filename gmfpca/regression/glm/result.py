"""The result of `score_glm`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.regression.cox.score_curves import ScoreCurves
from gmfpca.regression.cox.wald import Wald
from gmfpca.results.summary import Summary, survey_lines

_RATIOS = {"binomial": "odds_ratio", "poisson": "rate_ratio", "quasi_poisson": "rate_ratio"}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ScoreGlm:
    """A generalized linear model on scores and covariates.

    Attributes
    ----------
    family : str
    coefficients : Series
        On the link scale, by term.
    covariance : DataFrame
        Of the coefficients, term x term.
    outcome, fitted : Series
        The outcome of each subject in the model, and its expectation.
    features : DataFrame
        The features as they enter the model, subject x feature, in their own units.
    reliability : Series or None
        As in `ScoreCox`.
    excluded : Series
        The reason for each subject left out: "weight zero", "missing outcome", "missing
        covariates" or (without calibration) "one visit", whichever applies first.
    settings : dict
        The options used.
    warnings : tuple of str
        Every `FitWarning` raised on the way to this result.
    """

    family: str
    coefficients: pd.Series
    covariance: pd.DataFrame
    outcome: pd.Series
    fitted: pd.Series
    features: pd.DataFrame
    reliability: pd.Series | None
    excluded: pd.Series
    settings: Mapping[str, Any]
    warnings: tuple[str, ...]
    _wald: Wald
    _curves: ScoreCurves
    _slopes: np.ndarray  # terms x subject scores

    def __repr__(self) -> str:
        return (
            f"ScoreGlm({self.family}; {len(self.coefficients)} terms; {self.n_subjects:,} "
            f"subjects, {len(self.excluded):,} left out; {len(self.warnings)} warnings)"
        )

    @property
    def n_subjects(self) -> int:
        """The number of subjects in the model."""
        return len(self.outcome)

    @property
    def se(self) -> pd.Series:
        """The standard errors of the coefficients; NaN where too few subjects support a test."""
        return pd.Series(self._wald.se, self.coefficients.index, name="se")

    @property
    def table(self) -> pd.DataFrame:
        """`effects` with 95% intervals."""
        return self.effects()

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each term's effect, with its interval and test.

        Parameters
        ----------
        level : float

        Returns
        -------
        DataFrame
            A row a term: ``coefficient``, ``se``, ``lower``, ``upper`` and ``p_value``. A binary
            outcome adds ``odds_ratio`` and a count ``rate_ratio``; the limits are then the ratio's.
        """
        estimate = self.coefficients.to_numpy()
        columns = {"coefficient": estimate, "se": self._wald.se}
        limits = self._wald.limits(estimate, level)
        if ratio := _RATIOS.get(self.family):
            with np.errstate(over="ignore"):  # an unbounded interval ends at infinity
                columns[ratio], limits = np.exp(estimate), np.exp(limits)
        columns |= {"lower": limits[0], "upper": limits[1]}
        columns["p_value"] = self._wald.p_values(estimate)
        return pd.DataFrame(columns, self.coefficients.index)

    def coefficient_function(self, level: float = 0.95, joint: bool = True) -> pd.DataFrame:
        """Return the effect of the subject scores as a curve over the grid, with a band.

        The scores add to a subject's linear predictor the average over the grid of this curve
        times its own departure from the mean, on the fit's link scale.

        Parameters
        ----------
        level : float
        joint : bool
            Cover the whole curve at once, rather than each point.

        Returns
        -------
        DataFrame
            A row a point: ``estimate``, ``se``, ``lower`` and ``upper``.
        """
        coefficients = self.coefficients.to_numpy()
        return self._curves.effect(self._slopes, coefficients, self._wald, level, joint)

    def headline(self) -> list[str]:
        """Return the lines that open the summary: the model, and its subjects."""
        of = f" of {self.settings['outcome']}" if self.settings["outcome"] else ""
        lines = [f"Regression{of} on scores, {self.family}: {self.n_subjects:,} subjects"]
        lines += [line.removesuffix(".") for line in survey_lines(self.settings)]
        if self.reliability is not None:
            lines.append(
                "Effects are those of the true scores and SDs, which are known with reliability "
                f"{self.reliability.min():.2f} to {self.reliability.max():.2f}"
            )
        elif len(self.features.columns):
            lines.append("Scores and their SDs are taken as exact")
        return lines

    def summary(self) -> Summary:
        """Describe the effects and the warnings as text."""
        table = self.table.rename_axis(index=None).to_string(float_format="{:.4g}".format)
        notes = (f"Warning: {text}" for text in self.warnings)
        return Summary("\n".join([*self.headline(), "", table, *notes]))
