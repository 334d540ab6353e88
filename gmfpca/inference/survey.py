"""Survey designs: each subject's weight, and variances from the totals of sampling units."""

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import check_type, find_column, folded, matching, one_of, whole_number
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.limits import MOST_UNITS
from gmfpca.spelling import either, option

_LABELS = r"id|seqn|pid|eid|u?subjid|(subject|participant|person|patient)[-_. ]?(id)?"


@dataclass(frozen=True)
class Survey:
    """How the subjects were sampled, by the names of their covariates.

    Estimates are then for the population, and standard errors are those of sampling units drawn
    with replacement within strata, as in R's survey package. A subject of weight zero estimates
    nothing, but its unit still counts in the design.

    Parameters
    ----------
    weights : str
        The sampling weights. Their scale does not matter.
    strata : str, optional
    psu : str, optional
        The primary sampling units, which may be numbered anew in each stratum. By default each
        subject is one.
    lonely : {"refuse", "centre"}
        What to do with a stratum of one unit: raise an error, or take its deviation from the
        mean of all units, which errs on the wide side.
    units : dict, optional
        The number of units that each stratum has in the whole sample, if the curves are those of
        a subpopulation. `of_sample` counts them.
    """

    weights: str
    strata: str | None = None
    psu: str | None = None
    _: KW_ONLY
    lonely: str = "refuse"
    units: Mapping[str, int] | None = None

    def __post_init__(self) -> None:
        for name, kind in {"weights": str, "strata": str | None, "psu": str | None}.items():
            check_type(getattr(self, name), option(name), kind, "the name of a covariate")
        one_of(self.lonely, "lonely", ("refuse", "centre", "center"))
        check_type(self.units, "units", Mapping | None, "a count for each stratum")
        for count in (self.units or {}).values():
            whole_number(count, "units")
        if (total := sum(map(int, (self.units or {}).values()))) > MOST_UNITS:
            raise InputError(
                f"units counts {total:,} sampling units, beyond the limit of {MOST_UNITS:,}; give "
                "the number in the sample, not in the population, or let of_sample() count them."
            )

    def of_sample(self, table: pd.DataFrame, subject: str | None = None) -> "Survey":
        """Return the design for a subpopulation, which may have nobody in some sampling units.

        Parameters
        ----------
        table : DataFrame
            The whole sample, with its strata and units, such as ``curves.table``.
        subject : str, optional
            Its column of subjects, where one has several rows; by default ``subject``. Without
            such a column, each row is a subject.
        """
        check_type(table, "table", pd.DataFrame, "a DataFrame with a row for each sampled subject")
        names, _, stratum_of_unit = self._units(table, self._subjects(table, subject))
        counts = np.bincount(stratum_of_unit).tolist()
        return replace(self, units=dict(zip(names, counts, strict=True)))

    def _subjects(self, table: pd.DataFrame, name: str | None) -> pd.Index:
        """Return whose each row is; that matters only where the subjects are the units."""
        if name is None and self.psu is not None:
            return pd.RangeIndex(len(table))
        levels = [level for level in table.index.names if level not in (None, *table.columns)]
        table = table.reset_index(levels) if levels else table
        if name is None and not matching(table.columns, "subject"):
            for label in (n for n in table.columns if re.fullmatch(_LABELS, folded(n))):
                if table[label].dropna().duplicated().any():
                    raise InputError(
                        f"The table repeats labels in {label!r}, so its rows may not be subjects; "
                        "name the column of subjects with subject=, or keep a row for each and "
                        "leave that column out."
                    )
            return pd.RangeIndex(len(table))
        column = table[find_column(table.columns, name or "subject", "subject")]
        if column.hasnans:
            raise InputError(f"The subject is missing in row {column.isna().argmax()}; fill it in.")
        return pd.Index(column)

    def _units(self, table: pd.DataFrame, subject: pd.Index) -> tuple[list[str], Any, Any]:
        """Return the strata's names, each subject's unit, and each unit's stratum."""
        n_subjects = subject.nunique()
        stratum, names = np.zeros(n_subjects, np.int64), ["all"]
        if self.strata is not None:
            stratum, labels = pd.factorize(_by_subject(table, subject, self.strata, "strata"))
            # A column with a gap holds 2.0 where another holds 2.
            names = [str(label).removesuffix(".0") for label in labels]
        within = np.arange(n_subjects)
        if self.psu is not None:
            within = pd.factorize(_by_subject(table, subject, self.psu, "psu"))[0]
        keys, unit = np.unique(stratum * n_subjects + within, return_inverse=True)
        return names, unit, keys // n_subjects


@dataclass(frozen=True)
class SampleDesign:
    """A survey's arrays for some subjects, in their order of first appearance."""

    survey: Survey
    weight: np.ndarray  # subjects
    unit: np.ndarray  # subjects, numbered through all strata
    stratum: np.ndarray  # units
    n_units: np.ndarray  # strata: in the whole sample, so perhaps more than appear here

    @classmethod
    def of(cls, survey: Survey, curves: Curves) -> "SampleDesign":
        """Read and check the design of the curves' subjects."""
        check_type(survey, "survey", Survey, "gmfpca.Survey(weights, strata, psu)")
        names, unit, stratum = survey._units(curves.table, curves.subject)
        n_units = seen = np.bincount(stratum)
        if survey.units is not None:
            n_units = np.array([survey.units.get(name, 0) for name in names])
        for k in np.flatnonzero(n_units < seen)[:1]:
            raise InputError(
                f"Stratum {names[k]} has {seen[k]} sampling units in the curves, but {n_units[k]} "
                "in the whole sample; give of_sample() the table of every sampled subject."
            )
        if (n_units == 1).any() and survey.lonely == "refuse":
            whole = either("For a subpopulation, use Survey.of_sample(table); otherwise m", "M")
            raise InputError(
                f"Stratum {names[(n_units == 1).argmax()]} has one sampling unit, so it shows no "
                f"variance. {whole}erge it with a similar one, or set {option('lonely', 'centre')}."
            )
        return cls(survey, _weights(curves, survey.weights), unit, stratum, n_units)

    def select(self, rows: np.ndarray) -> "SampleDesign":
        """Return a subpopulation, which keeps every unit of the design."""
        return replace(self, weight=self.weight[rows], unit=self.unit[rows])

    @property
    def freedom(self) -> int:
        """The degrees of freedom: units less strata, of those with a subject of some weight."""
        present = np.unique(self.unit[self.weight > 0])
        return len(present) - len(np.unique(self.stratum[present]))

    def root(self, influences: np.ndarray) -> np.ndarray:
        """Return R such that R.T @ R is the covariance of the sum of subjects x columns.

        Each subject's row must already hold its weight.
        """
        totals = np.zeros((len(self.stratum), influences.shape[1]))
        np.add.at(totals, self.unit, influences)
        centres = np.zeros((len(self.n_units), influences.shape[1]))
        np.add.at(centres, self.stratum, totals / self.n_units[self.stratum, None])
        centres[self.n_units == 1] = totals.sum(axis=0) / self.n_units.sum()
        growth = self.n_units / np.maximum(self.n_units - 1, 1)
        absent = self.n_units - np.bincount(self.stratum)  # units whose total is zero
        present = (totals - centres[self.stratum]) * np.sqrt(growth[self.stratum, None])
        return np.vstack([present, (centres * np.sqrt(growth * absent)[:, None])[absent > 0]])

    def covariance(self, influences: np.ndarray) -> np.ndarray:
        """Return the design's covariance of the sum of weighted influences, subjects x columns."""
        root = self.root(influences)
        return root.T @ root

    def resample(self, generator: np.random.Generator) -> np.ndarray:
        """Return each subject's multiplier in one replicate of Rao and Wu's bootstrap.

        A stratum draws one unit fewer than it has. A lone unit is doubled or left out.
        """
        factors = np.empty(len(self.stratum))
        for stratum, count in enumerate(self.n_units):
            own = self.stratum == stratum
            if count > 1:
                # The last chance stands for all the units that have no subject here.
                chances = np.full(min(own.sum() + 1, count), 1 / count)
                drawn = generator.multinomial(count - 1, chances) * count / (count - 1)
            else:
                drawn = 2.0 * generator.integers(2, size=1)
            factors[own] = drawn[: own.sum()]
        return factors[self.unit]

    @property
    def effective_weight(self) -> np.ndarray:
        """The weights, scaled to add up to Kish's effective number of subjects."""
        relative = self.weight / self.weight.max()
        return relative * relative.sum() / np.sum(relative**2)

    def description(self) -> str:
        """Name the design in a line."""
        return (
            f"Survey weights {self.survey.weights}: {self.n_units.sum():,} sampling units in "
            f"{len(self.n_units):,} strata, {self.freedom:,} degrees of freedom"
        )


def survey_settings(survey: Survey | None) -> dict[str, Any] | None:
    """Return a survey as plain JSON values, from which ``Survey(**settings)`` rebuilds it."""
    if survey is None:
        return None
    units = None if survey.units is None else dict(survey.units)
    return {field.name: getattr(survey, field.name) for field in fields(survey)} | {"units": units}


def _by_subject(table: pd.DataFrame, subject: pd.Index, wanted: str, argument: str) -> pd.Series:
    """Return a covariate that every subject must have one value of."""
    codes, subjects = subject.factorize()
    column = table[find_column(table.columns, wanted, argument)].reset_index(drop=True)
    grouped, named = column.groupby(codes), option(argument, wanted)
    counts = grouped.nunique().to_numpy()
    if (counts == 0).any():
        raise InputError(
            f"{named} is missing for {np.sum(counts == 0):,} subjects, first for subject "
            f"{subjects[counts.argmin()]}; fill it in. A weight of zero leaves a subject out."
        )
    if (counts > 1).any():
        raise InputError(
            f"{named} differs between the curves of subject {subjects[(counts > 1).argmax()]}; a "
            "survey samples subjects, so each has one value."
        )
    return grouped.first().set_axis(subjects)


def _weights(curves: Curves, name: str) -> np.ndarray:
    given = _by_subject(curves.table, curves.subject, name, "weights")
    weight = pd.to_numeric(given.astype(object), errors="coerce").to_numpy(float)
    for k in np.flatnonzero(~((weight >= 0) & np.isfinite(weight)))[:1]:
        raise InputError(
            f"{option('weights', name)} is {given.iloc[k]} for subject {given.index[k]}; give "
            "finite numbers, zero or more."
        )
    if np.count_nonzero(weight) < 2:
        raise InputError(f"{option('weights', name)} is above zero for fewer than two subjects.")
    return weight
