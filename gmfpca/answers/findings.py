"""The answers that a report and the command line give, as tables."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gmfpca.answers.cells import usual_size, window_mask
from gmfpca.answers.means import Population
from gmfpca.answers.reliability import Intraclass, missing_share, needs_imputing
from gmfpca.data.offsets import offset_rows
from gmfpca.errors import FitWarning, InputError
from gmfpca.fitting.predict import predict
from gmfpca.results.fit import Fit

MOST_VISITS = 14
_MOST_CONTRASTS = 8
_CELLS_IMPUTED = 2_000_000  # in about a second
_OF_FITS: "WeakKeyDictionary[Fit, Findings]" = WeakKeyDictionary()

Setting = Mapping[str, Any]


class Estimate(NamedTuple):
    """A mean at ``a``, or its contrast with that at ``b``."""

    a: Setting
    b: Setting | None
    curve: pd.DataFrame
    total: pd.DataFrame


def described(setting: Setting | None) -> str:
    """Write covariates' values like ``age = 60, gender = F``."""
    return ", ".join(
        f"{name} = {f'{value:.6g}' if isinstance(value, float) else value}"
        for name, value in (setting or {}).items()
    )


def _usual_contrasts(population: Population) -> list[tuple[Setting, Setting]]:
    """Set each category against the first, and a number's upper quartile against its lower."""
    covariates = population.model.covariates
    pairs: list[tuple[Setting, Setting]] = []
    for name in covariates.names:
        column = covariates.table[name]
        if pd.api.types.is_numeric_dtype(column) and column.nunique() > 2:
            values = column.quantile([0.25, 0.75], interpolation="nearest").tolist()
            values = values if values[0] < values[1] else [column.min(), column.max()]
        else:
            values = column.factorize(sort=column.dtype != object)[1].tolist()
        if name != "visit" or covariates.visits is None:  # a report draws the visits' effects
            pairs += [({name: value}, {name: values[0]}) for value in values[1:]]
    return pairs


def _fewer_subjects(fit: Fit) -> Fit:
    """Return evenly spread subjects, where imputing all would take longer than a whole report."""
    step = fit.curves.values.size // _CELLS_IMPUTED
    if step < 2 or fit.method == "sfpca" or fit.curves.subject.nunique() < 100 * step:
        return fit
    rows = fit.curves.subject.factorize()[0] % step == 0
    fewer = predict(fit, fit.curves[rows], offset=offset_rows(fit.offset, rows))
    return replace(fewer, diagnostics=fit.diagnostics)


@dataclass(frozen=True)
class Findings:
    """A fit's mean, contrasts and reliability; what cannot be estimated is left out with a note."""

    mean: Estimate | None
    contrasts: list[Estimate]
    ratio: bool
    intraclass: Intraclass | None
    reliability_subjects: int | None  # if it rests on fewer than all
    window: Any
    points: int  # in the window
    missing: float  # the share of its cells
    per_unit: bool  # whether cells have no usual trials or exposure
    notes: list[str]

    @classmethod
    def usual(cls, fit: Fit) -> "Findings":
        """Return those that need no choice from the user; a fit's are worked out once."""
        if fit not in _OF_FITS:
            _OF_FITS[fit] = cls.of(fit, None, None, False, (None, None), quick=True)
        return _OF_FITS[fit]

    @classmethod
    def of(
        cls,
        fit: Fit,
        at: Setting | None,
        versus: Setting | None,
        ratio: bool,
        window: Any,
        quick: bool = False,
    ) -> "Findings":
        """Estimate the mean at ``at``, and its contrast with ``versus`` or else the usual ones."""
        inside, mean, intraclass, subjects = window_mask(fit.curves, window), None, None, None
        contrasts: list[Estimate] = []
        notes, missing = [], missing_share(fit.curves, inside)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            try:
                population, at = Population.of(fit), at or {}
                mean = Estimate(at, None, population.mean(at, None), population.mean(at, window))
                pairs = [(at, versus)] if versus else [] if at else _usual_contrasts(population)
                for a, b in pairs[:_MOST_CONTRASTS]:
                    curve, total = (population.contrast(a, b, ratio, own) for own in (None, window))
                    contrasts.append(Estimate(a, b, curve, total))
                if len(pairs) > _MOST_CONTRASTS:
                    notes.append(
                        f"Only the first {len(contrasts)} of {len(pairs)} contrasts are given."
                    )
            except InputError as error:
                if not quick:
                    raise
                notes.append(f"A mean or contrast is left out. {error}")
        notes += [str(own.message) for own in caught if issubclass(own.category, FitWarning)]
        if np.sum(np.bincount(fit.curves.subject.factorize()[0]) > 1) > 1:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FitWarning)  # those of the fit, once more
                    source = _fewer_subjects(fit) if quick and needs_imputing(missing) else fit
                    intraclass = Intraclass.of(source, window)
                subjects = None if source is fit else source.curves.subject.nunique()
            except InputError as error:
                notes.append(f"The reliability is left out. {error}")
        counts = int(inside.sum()), missing, usual_size(fit) is None
        notes = list(dict.fromkeys(notes))
        return cls(mean, contrasts, ratio, intraclass, subjects, window, *counts, notes)

    def tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield each table with its name."""

        def stacked(estimates: list[Estimate], part: str) -> pd.DataFrame:
            kind = "ratio" if self.ratio else "difference"
            frames = {
                (kind if own.b else "mean", described(own.a), described(own.b)): getattr(own, part)
                for own in estimates
            }
            return pd.concat(frames, names=["quantity", "at", "versus"]).reset_index()

        if self.mean is not None:
            yield (
                "population_mean",
                stacked([self.mean], "curve").drop(columns=["quantity", "versus"]),
            )
            yield "totals", stacked([self.mean, *self.contrasts], "total")
        if self.contrasts:
            yield "contrasts", stacked(self.contrasts, "curve")
        if self.intraclass is not None:
            table = self.intraclass.table(np.arange(1, MOST_VISITS + 1)).reset_index()
            yield "reliability", table
