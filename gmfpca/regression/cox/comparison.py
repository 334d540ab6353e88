"""Nested Cox models of the same subjects, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gmfpca.regression.cox.result import CoxResult

_MEASURES = {
    "concordance": ("Concordance", "{:.3f}"),
    "cv_concordance": ("Cross-validated concordance", "{:.3f}"),
    "brier": ("Integrated Brier score", "{:.4f}"),
    "aic": ("AIC", "{:.1f}"),
    "n_subjects": ("Subjects", "{:,}"),
    "n_events": ("Events", "{:,}"),
}


def _cell(row: pd.Series) -> str:
    stars = "*" * sum(row["p_value"] < limit for limit in (0.05, 0.01, 0.001))
    ratio, lower, upper = (
        f"{value:.2f}" if 0.01 <= value < 1000 else f"{value:.2g}"
        for value in row[["hazard_ratio", "lower", "upper"]]
    )
    if np.isnan(row["p_value"]):
        return f"{ratio} (no test)"
    return f"{ratio}{stars} ({lower}, {upper})"


@dataclass(frozen=True, repr=False, eq=False)
class CoxComparison:
    """Nested Cox models of the same subjects.

    Attributes
    ----------
    models : dict of str to ScoreCox
        "covariates", "subject scores", "visit SDs" and "stepwise".
    """

    models: Mapping[str, CoxResult]

    @property
    def measures(self) -> pd.DataFrame:
        """A row a model: both concordances, ``brier``, ``aic``, ``n_subjects``, ``n_events``."""
        models = self.models.values()
        columns = {name: [getattr(model, name) for model in models] for name in _MEASURES}
        return pd.DataFrame(columns, pd.Index(list(self.models), name="model"))

    @property
    def table(self) -> pd.DataFrame:
        """Text, term x model: hazard ratios with 95% intervals, then the measures of fit.

        One, two and three stars mark p below 0.05, 0.01 and 0.001.
        """
        cells = {
            name: {term: _cell(row) for term, row in model.table.iterrows()}
            for name, model in self.models.items()
        }
        terms = dict.fromkeys(term for column in cells.values() for term in column)
        rows = [[column.get(term, "") for column in cells.values()] for term in terms]
        measures = self.measures
        rows += [list(map(form.format, measures[name])) for name, (_, form) in _MEASURES.items()]
        labels = [*terms, *(label for label, _ in _MEASURES.values())]
        return pd.DataFrame(rows, pd.Index(labels, name="term"), list(self.models))

    def __repr__(self) -> str:
        return self.table.rename_axis(index=None).to_string()
