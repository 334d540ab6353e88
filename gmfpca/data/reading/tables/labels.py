"""The labels that Stata and SPSS attach to numeric codes."""

from collections import Counter
from typing import Any

import pandas as pd

from gmfpca.arguments import matching
from gmfpca.data.reading.cells import tidy
from gmfpca.data.reading.names import measured
from gmfpca.data.reading.options import Options, listed
from gmfpca.errors import warn


def _spelt(code: Any) -> str:
    return code if isinstance(code, str) else f"{code:.15g}"


def _categories(column: pd.Series, labels: dict[Any, str]) -> pd.Series:
    codes = sorted(column.dropna().unique().tolist())
    known = [code for code in codes if code in labels]
    if 2 * len(known) < len(codes) and column.dtype.kind in "iuf":  # a quantity, such as an age
        if known:
            warn(
                f"Column {column.name!r} is kept as numbers, though {_spelt(known[0])} is labelled "
                f"{labels[known[0]]!r}; if that is no quantity, make it missing before modelling."
            )
        return column
    texts = {code: tidy(labels.get(code, "")) or _spelt(code) for code in codes}
    uses = Counter(texts.values())
    # Codes that share a label stay apart, as they do in the program that wrote them.
    names = [f"{text} ({_spelt(code)})" if uses[text] > 1 else text for code, text in texts.items()]
    positions = pd.Index(codes).get_indexer(pd.Index(column))
    return pd.Series(pd.Categorical.from_codes(positions, pd.Index(names)), column.index)


def with_labels(table: pd.DataFrame, labels: dict[str, dict], options: Options) -> pd.DataFrame:
    """Turn labelled columns into categories, except measurements, times and flags."""
    numeric = set(measured(list(table.columns), options))
    roles = [
        *listed(options.time),
        *(n for given in options.beside.values() for n in listed(given)),
    ]
    numeric |= {name for role in roles for name in matching(table.columns, role)}
    for name in table.columns:
        if labels.get(name) and name not in numeric:
            table[name] = _categories(table[name], labels[name])
    return table
