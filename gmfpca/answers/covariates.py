"""The columns that a fit's population mean depends on, for any values of its covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type, matching, preview
from gmfpca.data.formulas import FixedDesign
from gmfpca.data.levels import VISIT, fixed_part
from gmfpca.data.mixed_formulas import separate
from gmfpca.errors import InputError
from gmfpca.results.fit import Fit, family_of

_DEPENDENT = 1e-8  # of a column's norm: what is left of it beyond the earlier ones


def _orthonormalising(columns: np.ndarray) -> np.ndarray:
    """Orthonormalise in order, passing over each column that the earlier ones determine."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    rotation = np.empty((columns.shape[1], 0))
    for own, norm in zip(np.eye(len(rotation)), np.linalg.norm(triangle, axis=0), strict=True):
        for _ in range(2):  # the second pass removes the first's rounding
            own = own - rotation @ ((triangle @ rotation).T @ (triangle @ own))
        if (left := np.linalg.norm(triangle @ own)) > _DEPENDENT * norm:
            rotation = np.column_stack([rotation, own / left])
    return rotation


@dataclass(frozen=True)
class Covariates:
    """The fixed terms and, where the link bends, the products of the random slopes' terms.

    Under such a link the mean grows with the random functions' variance, which is quadratic in
    the slopes' covariates. Averaging over them also flattens an offset's effect, so a bounded
    family has each curve's mean offset as a column too.
    """

    table: pd.DataFrame
    fixed: FixedDesign
    slopes: list[FixedDesign]
    visits: pd.Index | None
    rotation: np.ndarray  # to orthonormal columns, the first of which is constant
    offset: np.ndarray | None = None  # curves

    @classmethod
    def of(cls, fit: Fit, weight: np.ndarray) -> "Covariates":
        """Learn the columns from a fit's own curves."""
        formula, table = fit.settings.get("formula"), fit.curves.table.rename(columns=str)
        texts = separate(formula)[1] if formula and family_of(fit).binned else []
        slopes = [FixedDesign.learn(text.rpartition("|")[0].rstrip("|"), table) for text in texts]
        visits = None if fit.visit_effects is None else fit.curves.visit.unique()
        found = cls(table, FixedDesign.learn(fixed_part(formula), table), slopes, visits, np.eye(0))
        if fit.offset is not None and family_of(fit).bounded:
            found = replace(found, offset=np.broadcast_to(fit.offset.mean(axis=1), len(table)))
        columns = found._columns(table) * np.sqrt(weight / weight.sum())[:, None]
        return replace(found, rotation=_orthonormalising(columns))

    @property
    def names(self) -> list[str]:
        """The covariates that can be set."""
        read = [name for design in (self.fixed, *self.slopes) for name in design.columns]
        return list(dict.fromkeys(read + [VISIT] * (self.visits is not None)))

    def _columns(self, table: pd.DataFrame) -> np.ndarray:
        parts = [self.fixed.apply(table)]
        if self.visits is not None:
            parts.append(np.eye(len(self.visits))[self.visits.get_indexer(pd.Index(table[VISIT]))])
        for design in self.slopes:
            pairs = combinations_with_replacement(design.apply(table).T, 2)
            parts += [first * second for first, second in pairs]
        return np.column_stack(parts if self.offset is None else [*parts, self.offset])

    def design(self, at: Mapping[str, Any] | None = None, argument: str = "at") -> np.ndarray:
        """Return every curve's columns, with some covariates set to the same value for all."""
        check_type(at, argument, Mapping | None, "a dict such as {'gender': 'F'}")
        table = self.table.copy(deep=False)
        for wanted, value in (at or {}).items():
            name = self._name(wanted, argument)
            table[name] = self._column(name, value, argument)
        return self._columns(table) @ self.rotation

    def _name(self, wanted: Any, argument: str) -> str:
        for name in matching(self.names, wanted):
            return name
        known = f"whose covariates are {preview(self.names)}" if self.names else "which has none"
        raise InputError(
            f"{argument} sets {wanted!r}, which is no covariate of the fit, {known}; fit again "
            "with it in the formula."
        )

    def _column(self, name: str, value: Any, argument: str) -> Any:
        column = self.table[name]
        numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        if numeric and not (name == VISIT and self.visits is not None):
            if not pd.api.types.is_number(value) or not np.isfinite(value):
                raise InputError(f"{argument} sets {name!r} to {value!r}; give one finite number.")
            return value
        codes, labels = column.factorize()
        for code, label in enumerate(labels):
            if str(label) == str(value) or (pd.api.types.is_number(value) and label == value):
                return column.array.take(np.full(len(column), np.argmax(codes == code)))
        raise InputError(
            f"{argument} sets {name!r} to {value!r}, which no curve has; choose among "
            f"{preview(labels)}."
        )
