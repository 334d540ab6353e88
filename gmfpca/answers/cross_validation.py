"""Choosing among models by their loss on held-out windows."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.answers.held_out import curve_losses
from gmfpca.arguments import check_type, one_of, seed_sequence, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.requirements import check_curves, check_response
from gmfpca.errors import FitWarning, InputError, warn
from gmfpca.families import get_family
from gmfpca.families.record import Family
from gmfpca.fitting.fit import fit
from gmfpca.fitting.joint import COMPOSITE_FITS
from gmfpca.inference.survey import SampleDesign
from gmfpca.numerics.groupings import Grouping
from gmfpca.results.categorical import CategoricalFit
from gmfpca.spelling import option

_WINDOWS_A_FOLD = 2  # of each curve; with five folds, a window is 2.4 hours of a day


def window_folds(shape: tuple[int, int], folds: int, rng: np.random.Generator) -> np.ndarray:
    """Cut each curve into windows from a random point on, and deal them to the folds in turn."""
    n_curves, n_points = shape
    n_windows = min(_WINDOWS_A_FOLD, n_points // folds) * folds
    pattern = (np.arange(n_points) * n_windows // n_points % folds).astype(
        np.min_scalar_type(folds)
    )
    shifts = np.lib.stride_tricks.sliding_window_view(np.tile(pattern, 2), n_points)
    return shifts[rng.integers(n_points, size=n_curves)]


def _families(curves: Curves, options: Mapping[str, Any]) -> list[Family]:
    """Return the family of each of a model's outcomes; refuse curves that it cannot take."""
    if kind := COMPOSITE_FITS.get(str(options["family"])):
        return list(map(get_family, kind.split(curves)[1].values()))
    check_response(curves, family := get_family(options["family"], options.get("link")))
    return [family]


def _check_models(models: Any, curves: Curves) -> None:
    example = "a dict such as {'plain': {'family': 'poisson'}}"
    check_type(models, "models", Mapping, example)
    if not models:
        raise InputError(f"models is empty; give {example}.")
    for name, options in models.items():
        check_type(options, f"Model {name!r}", Mapping, "a dict of fit's options, with its family")
        try:
            inspect.signature(fit).bind(curves, **options)
            _families(curves, options)
        except (TypeError, InputError) as error:
            raise InputError(f"Model {name!r}: {error}") from error
    first, *others = (options.get("survey") for options in models.values())
    if any(other != first for other in others):
        raise InputError("The models differ in their survey design; give all the same, or none.")


def _loss_for(curves: Curves, models: Mapping[Any, Mapping[str, Any]], loss: str | None) -> str:
    """Densities compare only if all are probabilities or none is; a quasi-likelihood is neither."""
    families = [own for options in models.values() for own in _families(curves, options)]
    alike = len({own.discrete for own in families}) == 1
    comparable = alike and not any(own.free_scale for own in families)
    if one_of(loss, "loss", (None, "log", "squared")) == "log" and not comparable:
        raise InputError(
            f"{option('loss', 'log')} cannot compare a discrete family with a continuous one, and "
            f"quasi-Poisson has no density; use {option('loss', 'squared')}."
        )
    loss = loss or ("log" if comparable else "squared")
    if loss == "squared" and any(own["family"] == CategoricalFit.family for own in models.values()):
        raise InputError(
            "Unordered classes have no squared error; compare them with discrete families only, "
            f"by {option('loss', 'log')}."
        )
    return loss


def _losses(
    name: Any, options: Mapping[str, Any], curves: Curves, fold: np.ndarray, loss: str
) -> tuple[np.ndarray, list[str]]:
    """Return each curve's loss under one model, and the warnings of its first fit that has any."""
    losses = np.zeros(len(curves))
    notes: list[str] = []
    for number in range(int(fold.max()) + 1):
        hidden = fold == number
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                found = fit(curves.mask(hidden), **options)
        except InputError as error:
            raise InputError(f"Model {name!r}: {error}") from error
        losses += curve_losses(found, curves, hidden & ~np.isnan(curves.values), loss)
        notes = notes or [f"Model {name!r}, fold {number + 1}: {note}" for note in found.warnings]
    return losses, notes


def cross_validate(
    curves: Curves,
    models: Mapping[Any, Mapping[str, Any]],
    *,
    seed: Any = None,
    folds: int = 5,
    loss: str | None = None,
) -> pd.DataFrame:
    """Compare families, designs and numbers of components by their loss on held-out windows.

    Each fold hides two long windows of every curve, so that a bout is seldom both seen and
    predicted. Every model is fitted once for each fold, and all share the folds.

    Parameters
    ----------
    curves : Curves
    models : dict
        From a name to the options of `fit`, with the family: ``{"plain": {"family": "poisson"}}``.
    seed : int, optional
        Of the windows' places.
    folds : int
    loss : {"log", "squared"}, optional
        Minus the log predictive density of a cell, or the squared error of its fitted value. By
        default the first, unless the models mix discrete and Gaussian families or one is
        quasi-Poisson.

    Returns
    -------
    DataFrame
        A row a model, in the order given: the mean ``loss`` of a cell and its ``se``, the
        ``difference`` from the best model and ``difference_se``, and the ``measure`` of loss.
        Standard errors are over subjects, or those of the models' survey.
    """
    check_curves(curves)
    _check_models(models, curves)
    loss, n_points = _loss_for(curves, models, loss), len(curves.grid)
    if whole_number(folds, "folds", 2) > n_points:
        raise InputError(f"{option('folds', folds)} exceeds the {n_points} grid points; lower it.")
    survey = next(iter(models.values())).get("survey")
    sample = None if survey is None else SampleDesign.of(survey, curves)
    fold = window_folds((len(curves), n_points), folds, np.random.default_rng(seed_sequence(seed)))
    found = [_losses(name, options, curves, fold, loss) for name, options in models.items()]
    warn(*(note for _, notes in found for note in notes))

    subjects = Grouping(curves.subject.factorize()[0])
    weight = np.ones(len(subjects)) if sample is None else sample.weight
    cells = weight * subjects.sum(np.sum(~np.isnan(curves.values), axis=1, dtype=float))
    shares = (
        weight[:, None] * subjects.sum(np.column_stack([own for own, _ in found])) / cells.sum()
    )

    def standard_errors(parts: np.ndarray) -> np.ndarray:
        influences = parts - np.outer(cells / cells.sum(), parts.sum(axis=0))
        if sample is not None:
            return np.linalg.norm(sample.root(influences), axis=0)
        return np.linalg.norm(influences, axis=0) * np.sqrt(len(cells) / (len(cells) - 1))

    excess = shares - shares[:, [np.argmin(shares.sum(axis=0))]]
    columns = {
        "loss": shares.sum(axis=0),
        "se": standard_errors(shares),
        "difference": excess.sum(axis=0),
        "difference_se": standard_errors(excess),
        "measure": loss,
    }
    return pd.DataFrame(columns, pd.Index(list(models), name="model", tupleize_cols=False))
