"""The effect of the subject scores, as a curve over the grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.errors import InputError
from gmfpca.inference.bands import band_multiplier, covariance_root
from gmfpca.numerics.splines import grid_weights
from gmfpca.regression.cox.features import plain_features
from gmfpca.regression.cox.score_design import ScoreDesign, reads
from gmfpca.regression.cox.wald import Wald
from gmfpca.results.fit import Fit
from gmfpca.results.joint import JointFit, fits_of, unit_of
from gmfpca.results.level import term_functions, term_values


@dataclass(frozen=True)
class ScoreCurves:
    """The functions that read a subject's scores off its curve, by averaging over the grid.

    They are the eigenfunctions themselves, unless those are rotated or have slopes.
    """

    functions: pd.DataFrame  # grid x features; of a joint fit, (outcome, grid) x features
    time_of_day: bool

    @classmethod
    def of(cls, fit: Fit | JointFit) -> "ScoreCurves":
        """Find the dual basis; with slopes, that for a change in all of a subject's curves."""
        fits = fits_of(fit)
        available, level = plain_features(fits[0]).columns, fit.levels["subject"]
        names = pd.Index([f"subject_{number}" for number in level.eigenvalues.index], dtype=object)
        parts, values = term_functions(level)[:, :, names.isin(available)], term_values(level)
        weights = np.hstack(
            [grid_weights(own.curves.grid, bool(own.settings.get("periodic"))) for own in fits]
        )
        units = np.hstack([np.full(len(own.mean), unit_of(own)) for own in fits])[:, None]
        parts = parts / units
        moments = values.T @ values / len(values)
        gram = np.einsum("tu,tsj,s,usk->jk", moments, parts, weights, parts, optimize=True)
        duals = np.linalg.solve(gram, np.tensordot(moments[0], parts, 1).T).T / units
        functions = pd.DataFrame(duals, level.eigenfunctions.index, names[names.isin(available)])
        return cls(functions, all(own.curves.time_of_day for own in fits))

    def slopes(
        self, design: ScoreDesign, table: pd.DataFrame, weight: np.ndarray, terms: pd.Index
    ) -> np.ndarray:
        """Return terms x scores: the average rise of each of a model's columns with each score."""
        each = design.slopes(table, list(self.functions.columns))
        mean = each[0] if len(each) == 1 else np.average(each, 0, weight)
        return pd.DataFrame(mean, design.names).reindex(terms, fill_value=0.0).to_numpy()

    def effect(
        self, slopes: np.ndarray, coefficients: np.ndarray, wald: Wald, level: float, joint: bool
    ) -> pd.DataFrame:
        """Return the curve with its band."""
        if not (used := slopes.any(axis=1)).any():
            raise InputError("The model holds no subject score, so it has no effect over the grid.")
        functions = self.functions.to_numpy() @ slopes[used].T
        estimate = functions @ coefficients[used]
        root = functions @ covariance_root(wald.covariance[np.ix_(used, used)])
        se = np.linalg.norm(root, axis=1) * (np.nan if np.isnan(wald.se[used]).any() else 1)
        freedom = np.broadcast_to(wald.freedom, len(slopes))[used].min()
        reach = se * band_multiplier(root, level, joint, freedom)
        columns = {"estimate": estimate, "se": se, "lower": estimate - reach}
        return pd.DataFrame(columns | {"upper": estimate + reach}, self.functions.index)


def has_effect_curve(result: Any) -> bool:
    """Tell whether a `ScoreCox` or `ScoreGlm` holds a subject score, and knows the grid."""
    names = [] if result._curves is None else result._curves.functions.columns
    return any(reads(result.coefficients.index, name) for name in names)
