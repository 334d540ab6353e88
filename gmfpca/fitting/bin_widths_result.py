"""The result of comparing bin widths."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from gmfpca.results.fit import Fit


@dataclass(frozen=True, repr=False, eq=False)
class BinWidths:
    """Fits at several bin widths.

    Attributes
    ----------
    table : DataFrame
        A row a width: the ``points`` in a bin; ``singular`` and ``unconverged`` bins; for each
        level its number of components, the share of step 3's variance that they explain, their
        mean SSSOD and their mean agreement with the other widths; ``held_out_loss`` (minus the
        log density a cell), ``loss_se`` (of its difference from the best) and ``recommended``.
    fits : dict
        Each width's fit to all the data, with its warnings.
    agreement : DataFrame
        The absolute cosine of every matched pair of eigenfunctions, for every two widths.
    recommended : int or float
    """

    table: pd.DataFrame
    fits: Mapping[float, Fit]
    agreement: pd.DataFrame
    recommended: float

    def __repr__(self) -> str:
        shown = self.table.drop(columns="recommended").map("{:.5g}".format).T
        return f"{shown.to_string()}\nRecommended bin width: {self.recommended}"
