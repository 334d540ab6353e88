"""The result of the model checks."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class ModelChecks:
    """How the curves differ from draws from their fit.

    Attributes
    ----------
    by_point : DataFrame
        Over the grid: the ``observed`` and ``fitted`` means, the ``dispersion``, and the shares
        ``observed_zeros`` and ``fitted_zeros``.
    dispersion : float
        Squared residuals over the variance that the family expects: near 1, or a little less,
        unless the fit has an inflation.
    observed_zeros, fitted_zeros : float
        The shares of zeros; Gaussian curves have no fitted share.
    autocorrelation : Series
        The residuals' correlation at each lag along the grid.
    sd_inflation : float
        A rough factor by which dispersion and correlation make the score SDs too small, beyond
        what the fit's inflation allows for.
    warnings : tuple of str
    by_class : DataFrame or None
        Of ordinal curves: each class's ``observed`` and ``fitted`` share over the grid.
    """

    by_point: pd.DataFrame
    dispersion: float
    observed_zeros: float
    fitted_zeros: float
    autocorrelation: pd.Series
    sd_inflation: float
    warnings: tuple[str, ...]
    by_class: pd.DataFrame | None = None

    @property
    def correlation(self) -> float:
        """The leftover correlation between neighbouring points."""
        return float(self.autocorrelation.iloc[0])

    def __repr__(self) -> str:
        gap = (self.by_point["observed"] - self.by_point["fitted"]).abs()
        lines = [
            f"Observed less fitted means: {gap.mean():.3g} on average, {gap.max():.3g} at most.",
            f"Dispersion: {self.dispersion:.3g} (1 is what the family expects).",
            f"Leftover correlation between neighbouring points: {self.correlation:.2f}.",
        ]
        if self.by_class is not None:
            shares = self.by_class.mean()
            lines += [
                f"Class {name!r}: {share:.1%} observed, {shares['fitted', name]:.1%} fitted."
                for name, share in shares["observed"].items()
            ]
        elif np.isfinite(self.fitted_zeros):
            lines.append(
                f"Zeros: {self.observed_zeros:.1%} observed, {self.fitted_zeros:.1%} fitted."
            )
        lines += [textwrap.fill(f"Warning: {text}", 100) for text in self.warnings]
        return "\n".join(lines)
