"""The result of steps 1 and 2."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class LocalFits:
    """A nested GLMM for each bin.

    Attributes
    ----------
    linear_predictor : ndarray
        Curves x centres, in the input's row order: fixed plus random effects.
    table : DataFrame
        A row a bin, indexed by its centre on the grid: ``intercept``, ``subject_variance``,
        ``visit_variance``, ``converged``, ``singular`` (a variance is zero) and ``n_curves``
        (those observed in the bin).
    """

    linear_predictor: np.ndarray
    table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"LocalFits({len(self.linear_predictor):,} curves x {len(self.table):,} bins; "
            f"{self.table['converged'].sum():,} converged, "
            f"{self.table['singular'].sum():,} singular)"
        )
