"""Formulas with lme4's random-effect terms; every design matrix comes from `FixedDesign`."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from gmfpca.arguments import find_column
from gmfpca.data.formulas import FixedDesign, check_full_rank, formula_columns
from gmfpca.data.formulas.syntax import QUOTED
from gmfpca.errors import InputError
from gmfpca.numerics.groups import is_nested
from gmfpca.spelling import option

_EXAMPLE = "'age + (1 + day | subject)'"


@dataclass(frozen=True)
class RandomTerm:
    """Columns whose effects vary, with a free covariance matrix, between groups of rows."""

    group: str  # "id", or "id:session"
    labels: pd.Index  # the groups, in order of first appearance
    codes: np.ndarray  # rows, positions in labels
    names: list[str]
    matrix: np.ndarray  # rows x names

    def __str__(self) -> str:
        return f"({' + '.join(self.names)} | {self.group})"


@dataclass(frozen=True)
class MixedDesign:
    """The fixed columns, and the random terms from the outermost grouping inwards."""

    fixed: FixedDesign
    random: list[RandomTerm]

    @classmethod
    def learn(
        cls, formula: str, table: pd.DataFrame, by_curve: bool = False, needs_groups: bool = True
    ) -> "MixedDesign":
        """Parse a right-hand side such as ``"case + (1 + years | id)"``.

        ``by_curve`` allows an effect for each curve, which only counts can tell from their noise.
        """
        fixed_part, random_parts = separate(formula)
        if needs_groups and not random_parts:
            raise InputError(
                f"{option('formula', formula)} has no random effect; add one, such as '+ (1 | "
                "subject)'."
            )
        fixed = FixedDesign.learn(fixed_part, table)
        if not fixed.names:
            raise InputError(
                f"{option('formula', formula)} has no fixed effect; keep the intercept."
            )
        terms = [term for part in random_parts for term in random_terms(part, table)]
        terms.sort(key=lambda term: len(term.labels))
        for term in terms:
            _check_replication(term, by_curve)
        _check_nesting(terms)
        return cls(fixed, terms)


def _outline(text: str) -> str:
    """Blank out whatever is quoted or in brackets, keeping positions and the outer brackets."""
    outline, depth = [], 0
    for character in QUOTED.sub(lambda m: "_" * len(m[0]), text):
        depth -= character in ")]}"
        if depth < 0:
            break
        outline.append("_" if depth else character)
        depth += character in "([{"
    if depth:
        raise InputError(f"The brackets of {text!r} do not match; write it like {_EXAMPLE}.")
    return "".join(outline)


def _split(text: str, separator: str) -> list[str]:
    """Split at a pattern, outside quotes and brackets."""
    cuts = [edge for match in re.finditer(separator, _outline(text)) for edge in match.span()]
    edges = [0, *cuts, len(text)]
    return [text[start:stop].strip() for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def separate(formula: str) -> tuple[str, list[str]]:
    """Return the fixed part, and the inside of each bracket that holds a bar."""
    if not isinstance(formula, str) or "~" in _outline(formula).strip()[1:]:
        raise InputError(
            f"{option('formula', formula)}: give the right side only, like {_EXAMPLE}."
        )
    fixed, random = [], []
    for summand in filter(None, _split(formula.strip().removeprefix("~"), "(?=[+-])")):
        outline = _outline(summand)
        brackets = [summand[slice(*m.span(1))] for m in re.finditer(r"(?<!\w)\((_*)\)", outline)]
        barred = [inside for inside in brackets if "|" in _outline(inside)]
        if barred and re.fullmatch(r"\+?\s*\(_*\)", outline):
            random += barred
        elif barred or "|" in outline:
            raise InputError(
                f"{summand!r} in the formula: put each random term in brackets of its own and "
                f"add it with +, like {_EXAMPLE}."
            )
        else:
            fixed.append(summand)
    return " ".join(fixed).removeprefix("+").strip() or "1", random


def _sides(text: str) -> list[str]:
    sides = _split(text, r"\|\|?")
    if len(sides) != 2 or not all(sides):
        raise InputError(f"({text}) is not a random term; write it like (1 + day | subject).")
    return sides


def slope_columns(text: str, table: pd.DataFrame) -> list[str]:
    """Return the columns that a random term reads before its bar."""
    return formula_columns(_sides(text)[0], table)


def random_terms(
    text: str, table: pd.DataFrame, learnt_from: pd.DataFrame | None = None
) -> list[RandomTerm]:
    """Expand ``columns | a/b`` into a term for each grouping, and ``||`` for each column too.

    The columns take their categories and scalings from the table ``learnt_from``, if given.
    """
    sides = _sides(text)
    design = FixedDesign.learn(sides[0], table if learnt_from is None else learnt_from)
    matrix = design.matrix if learnt_from is None else design.apply(table)
    if not design.names:
        raise InputError(f"({text}) has no effect before the bar; write 1 for an intercept.")
    independent = "||" in _outline(text)
    blocks = list(design.terms.values()) if independent else [list(range(len(design.names)))]
    terms, columns = [], []
    for grouping in _split(sides[1], "/"):
        columns += [name.strip("`") for name in _split(grouping, ":")]
        codes, labels = groups_of(table, columns)
        for block in blocks:
            names = [design.names[k] for k in block]
            terms.append(RandomTerm(":".join(columns), labels, codes, names, matrix[:, block]))
    return terms


def groups_of(table: pd.DataFrame, columns: list[str]) -> tuple[np.ndarray, pd.Index]:
    """Return each row's group among the columns' combinations, and the groups' labels."""
    table = table.rename(columns=str)
    columns = list(dict.fromkeys(find_column(table.columns, name, "formula") for name in columns))
    codes = np.zeros(len(table), dtype=np.int64)
    for name in columns:
        own, values = pd.factorize(table[name])
        if own.min() < 0:
            raise InputError(
                f"Grouping column {name!r} is missing in row {own.argmin()}; fill it in, or "
                f"select the complete rows first with curves[curves.table[{name!r}].notna()]."
            )
        codes = pd.factorize(codes * len(values) + own)[0]
    first = table[columns].iloc[np.unique(codes, return_index=True)[1]]
    if columns[1:]:
        return codes, pd.MultiIndex.from_frame(first)
    return codes, pd.Index(first.iloc[:, 0].array, name=columns[0], tupleize_cols=False)


def varies_within(matrix: np.ndarray, codes: np.ndarray) -> bool:
    """Tell whether the columns vary separately within any group."""
    columns = np.linalg.qr(matrix)[0]
    products = np.zeros((codes.max() + 1, matrix.shape[1], matrix.shape[1]))
    np.add.at(products, codes, columns[:, :, None] * columns[:, None, :])
    spread = np.linalg.eigvalsh(products)
    return bool(np.any(spread[:, 0] > 1e-10 * spread[:, -1]))


def _check_replication(term: RandomTerm, by_curve: bool) -> None:
    n_rows, n_effects = term.matrix.shape
    n_groups = len(term.labels)
    if n_groups < 2:
        raise InputError(f"Random term {term} has one group, so no variance; remove the term.")
    if n_groups == n_rows and by_curve and n_effects == 1:
        return
    if n_groups == n_rows:
        raise InputError(
            f"Random term {term} has no replication: each {term.group} has one curve, so its "
            "effect cannot be told from that curve's noise. Group by a column that several "
            "curves share, or remove the term: the bands allow for variation between curves anyway."
        )
    if n_groups * n_effects >= n_rows:
        raise InputError(
            f"Random term {term} has no replication: its {n_groups * n_effects} effects for "
            f"{n_rows} curves cannot be told from noise. Remove a random slope."
        )
    if not varies_within(term.matrix, term.codes):
        raise InputError(
            f"Random term {term} has no replication: its columns do not vary separately within "
            f"any {term.group}. Keep what is constant within {term.group} as a fixed effect only."
        )


def _check_nesting(terms: list[RandomTerm]) -> None:
    for outer, inner in pairwise(terms):
        if not is_nested(inner.codes, outer.codes):
            raise InputError(
                f"Groups {outer.group!r} and {inner.group!r} are crossed, and only nested groups "
                "are supported. If the labels of b start again within each a, write (1 | a/b); "
                "otherwise make one of them a fixed effect."
            )
    for count in {len(term.labels) for term in terms}:
        alike = [term for term in terms if len(term.labels) == count]
        names = [f"{name} | {term.group}" for term in alike for name in term.names]
        try:
            check_full_rank(np.hstack([term.matrix for term in alike]), names)
        except InputError as error:
            raise InputError(
                f"Random terms {' and '.join(map(str, alike))} give the same groups the same "
                "effect, with no replication to tell them apart; remove one."
            ) from error
