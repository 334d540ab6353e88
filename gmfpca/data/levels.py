"""The levels of a fit, from the random terms of its formula."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.formulas import check_full_rank
from gmfpca.data.mixed_formulas import (
    RandomTerm,
    random_terms,
    separate,
    slope_columns,
    varies_within,
)
from gmfpca.errors import InputError
from gmfpca.numerics.design import Design

SUBJECT, VISIT, CURVE = "subject", "visit", "curve"
_INTERCEPT = "Intercept"


@dataclass(frozen=True)
class LevelTerms:
    """A grouping of the curves, with the terms whose functions vary between its groups."""

    name: str
    labels: pd.Index  # the groups, in order of first appearance
    codes: np.ndarray  # curves
    slopes: list[str]
    values: np.ndarray  # curves x (1 + slopes): ones, and then the slopes' covariates
    has_intercept: bool = True

    @classmethod
    def plain(cls, name: str, labels: pd.Index, codes: np.ndarray) -> "LevelTerms":
        """Return a level with an intercept alone."""
        return cls(name, labels, codes, [], np.ones((len(codes), 1)))

    def __str__(self) -> str:
        group = self.name if self.has_intercept else self.name.rpartition(":")[0]
        return f"({' + '.join([str(int(self.has_intercept)), *self.slopes])} | {group})"

    @property
    def matrix(self) -> np.ndarray:
        """Curves x the terms that it has."""
        return self.values[:, 1 - self.has_intercept :]

    @property
    def to_public(self) -> np.ndarray:
        """Takes the functions of orthonormal terms to those of `values`.

        Fitting those makes the result independent of a covariate's unit and origin.
        """
        if not self.slopes:
            return np.ones((1, 1))
        triangle = np.linalg.qr(self.matrix / np.sqrt(len(self.codes)), mode="r")
        inverse = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])
        inverse[0, 0] = 1 if self.has_intercept else inverse[0, 0]
        return np.pad(inverse, ((1 - self.has_intercept, 0), (0, 0)))


def design_of(levels: list[LevelTerms], orthonormal: bool = False) -> Design:
    """Return the levels as the solvers take them, with the user's terms or ``orthonormal`` ones."""
    terms = (own.values @ own.to_public if orthonormal else own.values for own in levels)
    return Design.of([own.codes for own in levels], list(terms))


def fixed_part(formula: str | None) -> str | None:
    """Return a formula without its random terms, or None if that leaves the mean alone."""
    if formula is None:
        return None
    fixed, random = separate(formula)
    return formula if not random else None if fixed == "1" else fixed


def _bracketed(formula: str | None) -> list[str]:
    return [] if formula is None else separate(formula)[1]


def _parsed(
    formula: str | None, table: pd.DataFrame, learnt_from: pd.DataFrame | None = None
) -> list[LevelTerms]:
    terms = (random_terms(text, table, learnt_from) for text in _bracketed(formula))
    return [_level(term) for own in terms for term in own]


def level_columns(formula: str | None, table: pd.DataFrame) -> list[str]:
    """Return the columns that the random slopes read."""
    return [name for text in _bracketed(formula) for name in slope_columns(text, table)]


def _level(term: RandomTerm) -> LevelTerms:
    slopes, has_intercept = (
        [own for own in term.names if own != _INTERCEPT],
        _INTERCEPT in term.names,
    )
    group = ":".join(map(str, term.labels.names))
    values = np.insert(term.matrix[:, int(has_intercept) :], 0, 1, axis=1)
    name = group if has_intercept else f"{group}:{'+'.join(slopes)}"
    return LevelTerms(name, term.labels, term.codes, slopes, values, has_intercept)


def _subjects(curves: Curves) -> LevelTerms:
    codes, labels = curves.subject.factorize()
    return LevelTerms.plain(SUBJECT, labels.rename(SUBJECT), codes)


def curve_index(curves: Curves) -> pd.MultiIndex:
    """Label each curve by its subject and visit."""
    codes, labels = zip(curves.subject.factorize(), curves.visit.factorize(), strict=True)
    return pd.MultiIndex(labels, codes, names=[SUBJECT, VISIT])


def _single_curves(name: str, curves: Curves) -> LevelTerms:
    if name == SUBJECT:
        return _subjects(curves)
    return LevelTerms.plain(name, curve_index(curves), np.arange(len(curves)))


def levels_of(formula: str | None, curves: Curves) -> list[LevelTerms]:
    """Return a formula's levels in its order, and then that of single curves; check them.

    No random term means ``(1 | subject)``. An intercept with one curve in each group is the last
    level, which every design has.
    """
    levels = _parsed(formula, curves.table) or [_subjects(curves)]
    _check_distinct(levels)
    single = [own.name for own in levels if len(own.labels) == len(curves) and not own.slopes]
    upper = [own for own in levels if own.name not in single]
    for level in upper:
        _check_level(level)
    by_subject = upper and all(own.labels.names == [SUBJECT] for own in upper)
    name = SUBJECT if single == [SUBJECT] else VISIT if by_subject else CURVE
    names = [*(own.name for own in upper), name]
    for taken in (own for own in upper if names.count(own.name) > 1):
        raise InputError(
            f"Random term {taken} would name a second level {taken.name!r}; join the terms of one "
            "grouping in one bracket, or rename its column."
        )
    return [*upper, _single_curves(name, curves)]


def levels_like(
    formula: str | None, learnt_from: pd.DataFrame | None, names: Collection[str], curves: Curves
) -> list[LevelTerms]:
    """Return other curves' groups and terms at the levels of a fit, which has those ``names``."""
    *upper, last = names
    levels = [own for own in _parsed(formula, curves.table, learnt_from) if own.name in upper]
    return [*(levels or [_subjects(curves)] * len(upper)), _single_curves(last, curves)]


def _check_level(level: LevelTerms) -> None:
    if len(level.labels) < 2:
        raise InputError(f"Random term {level} has one group, so no variance; remove the term.")
    if not level.slopes:
        return
    # Also a slope without an intercept must vary, or it is an intercept of uneven variance.
    beside_one = level.values if np.ptp(level.matrix.sum(axis=1)) else level.matrix
    if not varies_within(beside_one, level.codes):
        group = ":".join(map(str, level.labels.names))
        instead = f"{' + '.join(level.slopes)} + (1 | {group})"
        raise InputError(
            f"Random term {level} cannot be estimated: {' or '.join(level.slopes)} never varies "
            f"within a group. Write it as a fixed effect: {instead!r}."
        )


def _check_distinct(levels: list[LevelTerms]) -> None:
    for a, b in combinations(levels, 2):
        if np.array_equal(a.codes, b.codes):
            both = np.hstack([a.matrix, b.matrix])
            try:
                check_full_rank(both, [""] * both.shape[1])
            except InputError as error:
                raise InputError(
                    f"Random terms {a} and {b} cannot be told apart: they give the same groups the "
                    f"same effect. Write only one of them, such as {a}."
                ) from error
