"""The tables of a fit."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.numerics.groups import row_slices
from gmfpca.results.bands import Bands
from gmfpca.results.categorical import CategoricalFit
from gmfpca.results.fit import Fit
from gmfpca.results.joint import CompositeFit, JointFit, fits_of
from gmfpca.results.summary import class_names
from gmfpca.storage.tidy.csv_files import label_columns

Tables = Iterator[tuple[str, pd.DataFrame]]  # each with its file's name, less the suffix


def long_table(
    parts: dict[str, pd.DataFrame], names: tuple[str, str] | None = None
) -> pd.DataFrame:
    """Return a row for each cell of tables that share their labels, and a column for each table."""
    first = next(iter(parts.values()))
    rows, columns = names or (first.index.name, first.columns.name)
    labels = {
        columns: first.columns.repeat(len(first)),
        rows: np.tile(first.index, len(first.columns)),
    }
    return pd.DataFrame(labels | {name: part.to_numpy().ravel("F") for name, part in parts.items()})


def with_bands(se: Any, bands: Callable[..., Bands]) -> dict[str, Any]:
    """Name standard errors, if any, and the edges of the pointwise and the joint 95% bands."""
    joint = {f"joint_{edge}": band for edge, band in bands(joint=True)._asdict().items()}
    return ({} if se is None else {"se": se}) | bands(joint=False)._asdict() | joint


def _curve_labels(fit: Fit) -> pd.DataFrame:
    subject, visit = fit.curves.subject_columns, fit.curves.visit_columns
    return pd.concat([label_columns("subject", subject), label_columns("visit", visit)], axis=1)


def _group_labels(fit: Fit, name: str) -> pd.DataFrame:
    """Label each curve's group at a level; at the last, its groups at every level."""
    labels = {"subject": label_columns("subject", fit.curves.subject_columns)}
    alone = name == list(fit.levels)[-1] and name != "subject"
    parts = [_curve_labels(fit)] if alone else []
    for level in fit.levels.values() if alone else [fit.levels[name]]:
        for column, own in level.scores.index.to_frame(index=False).items():
            labels.setdefault(
                column, label_columns(column, own.iloc[level.unit_of_curve].to_frame())
            )
            parts += [] if alone and column == "visit" else [labels[column]]
    table = pd.concat(parts, axis=1)
    return table.loc[:, ~table.columns.duplicated()]


def _score_table(fit: Fit, name: str) -> pd.DataFrame:
    """Return a level's labels, scores and SDs; a level that the fit lacks has no rows."""
    if name not in fit.levels:
        return _curve_labels(fit).iloc[:0]
    level = fit.levels[name]
    first = np.unique(level.unit_of_curve, return_index=True)[1]
    if fit.method != "sfpca":
        labels = _group_labels(fit, name).iloc[first]
    elif len(first) == len(fit.curves) and name != "subject":
        labels = _curve_labels(fit).iloc[first]
    else:
        labels = label_columns(name, level.scores.index.to_frame(index=False))
    parts = (labels, level.scores.add_prefix("score_"), level.score_sd.add_prefix("sd_"))
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def _feature_table(fit: Fit) -> pd.DataFrame:
    first = np.unique(fit.levels["subject"].unit_of_curve, return_index=True)[1]
    parts = (label_columns("subject", fit.curves.subject_columns).iloc[first], fit.features())
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1)


def _eigenfunction_table(fit: Fit) -> pd.DataFrame:
    """Return a row for each grid point and a column for each component."""
    parts = [level.eigenfunctions.add_prefix(f"{name}_") for name, level in fit.levels.items()]
    for name, level in fit.levels.items():
        parts += [
            own.add_prefix(f"{name}_").add_suffix(f"_{term}") for term, own in level.slopes.items()
        ]
    return pd.concat(parts, axis=1).reset_index()


def _eigenvalue_table(fit: Fit | JointFit) -> pd.DataFrame:
    """Return a row for each component."""
    parts = {}
    for name, level in fit.levels.items():
        among_kept = level.explained, level.explained.cumsum()
        columns = (
            level.eigenvalues,
            level.initial_eigenvalues,
            *among_kept,
            level.sssod,
            level.share,
        )
        titles = "eigenvalue", "initial_eigenvalue", "explained", "cumulative", "sssod", "share"
        parts[name] = pd.concat(columns, axis=1, keys=titles)
    return pd.concat(parts, names=["level"]).reset_index()


def _mean_table(fit: Fit) -> pd.DataFrame:
    """Return the mean, the visit effects and the coefficients over the grid."""
    parts = [fit.mean.to_frame()]
    for prefix, effects in (("visit", fit.visit_effects), ("coefficient", fit.coefficients)):
        if effects is not None:
            labels = (x if isinstance(x, tuple) else (x,) for x in effects.columns)
            parts.append(
                effects.set_axis(["_".join(map(str, (prefix, *x))) for x in labels], axis=1)
            )
    return pd.concat(parts, axis=1).reset_index()


def _class_rows(
    fit: CategoricalFit, rows: slice, labels: pd.DataFrame, bands: Bands
) -> pd.DataFrame:
    """Return a row for each cell and class; ``observed`` is 1 for the cell's own class."""
    grid, count, values = fit.curves.grid, len(fit.classes), fit.curves.values[rows][..., None]
    numbers = {
        "observed": np.where(np.isnan(values), np.nan, values == fit.codes),
        "fitted": fit.probabilities(rows),
        **bands._asdict(),
    }
    return labels.loc[labels.index.repeat(len(grid) * count)].assign(
        grid=np.tile(grid.repeat(count), len(labels)),
        outcome=np.tile(np.array(fit.classes, object), len(labels) * len(grid)),
        **{name: own.ravel().astype(np.float32) for name, own in numbers.items()},
    )


def fitted_tables(fit: Any, level: float) -> Iterator[pd.DataFrame]:
    """Yield a row for each cell, with its fitted value and interval, some curves at a time."""
    if isinstance(fit, JointFit) and not isinstance(fit, CompositeFit):
        most = max(
            (len(own.cutpoints) + 1 for own in fits_of(fit) if own.cutpoints is not None), default=0
        )
        for name in fit:
            for part in fitted_tables(fit[name], level):
                lacking = {f"probability_{k}": np.nan for k in range(most)}
                part = part.assign(**{key: own for key, own in lacking.items() if key not in part})
                part.insert(0, "outcome", name)
                yield part
        return
    labels, grid = _curve_labels(fit), fit.curves.grid
    for rows in row_slices(len(labels), len(grid)):
        part, (lower, upper) = labels.iloc[rows], fit.intervals(level, rows)
        if isinstance(fit, CategoricalFit):
            yield _class_rows(fit, rows, part, Bands(lower, upper))
            continue
        shares: Any = (
            []
            if getattr(fit, "cutpoints", None) is None
            else fit.probabilities(rows).astype(np.float32).T
        )
        yield part.loc[part.index.repeat(len(grid))].assign(
            grid=np.tile(grid, len(part)),
            observed=fit.curves.values[rows].ravel(),
            fitted=fit.fitted(rows).ravel().astype(np.float32),
            lower=lower.ravel().astype(np.float32),
            upper=upper.ravel().astype(np.float32),
            **{f"probability_{k}": share.T.ravel() for k, share in enumerate(shares)},
        )


def _effect_table(fit: Fit) -> pd.DataFrame:
    bands = with_bands(fit.se, fit.bands)
    estimate = pd.concat([fit.mean, fit.coefficients, fit.visit_effects], axis=1)
    estimate = estimate.iloc[:, : fit.se.shape[1]].set_axis(fit.se.columns, axis=1)
    return long_table({"estimate": estimate} | bands)


def score_stems(fit: Fit) -> dict[str, str]:
    """Name each level's file of scores, less the suffix."""
    stems: dict[str, str] = {}
    alone = fit.method != "sfpca" and list(fit.levels) == ["subject"]
    for name in ("subject", "visit") if alone else fit.levels:
        stem = re.sub(r"\W", "_", name)[:60]  # the user's name for a level may hold a slash
        while f"{stem}_scores".casefold() in map(str.casefold, stems.values()):
            stem += "_"
        stems[name] = f"{stem}_scores"
    return stems


def fit_tables(fit: Fit) -> Tables:
    """Yield the scores, the components, the fixed effects and the preparation."""
    for name, stem in score_stems(fit).items():
        yield stem, _score_table(fit, name)
    yield "eigenfunctions", _eigenfunction_table(fit)
    yield "eigenvalues", _eigenvalue_table(fit)
    yield "mean", _mean_table(fit)
    if fit.cutpoints is not None:
        names = class_names(fit.cutpoints, fit.curves.classes)
        cuts = {"below": names[:-1], "above": names[1:], "cutpoint": fit.cutpoints}
        yield "cutpoints", pd.DataFrame(cuts)
    if fit.internals.fixed_roots is not None:
        yield "effects", _effect_table(fit)
    if fit.method != "sfpca" and "subject" in fit.levels:
        yield "features", _feature_table(fit)
    yield "preparation", fit.curves.preparation


def joint_tables(joint: JointFit) -> Tables:
    """Yield what the outcomes share once, and their other tables one under another."""
    every = {name: dict(fit_tables(own)) for name, own in joint.outcomes.items()}
    for title in dict.fromkeys(title for own in every.values() for title in own):
        parts = {name: own[title] for name, own in every.items() if title in own}
        if title == "eigenvalues":
            shares = pd.concat(map(joint.parts, joint.levels), ignore_index=True)
            yield title, pd.concat([_eigenvalue_table(joint), shares.add_prefix("in_")], axis=1)
        elif title == "features" or title.endswith("_scores"):
            yield title, next(iter(parts.values()))
        else:
            yield title, pd.concat(parts, names=["outcome"]).reset_index(level=0)
