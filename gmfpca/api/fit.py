"""Generalized multilevel functional PCA: the four steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gmfpca.api.arguments import check_curves, whole_number
from gmfpca.api.checks import with_checks
from gmfpca.api.fixed_terms import FixedTerms
from gmfpca.api.labelling import (
    label_scores,
    missing_data_notes,
    observations,
    with_warnings,
)
from gmfpca.api.local_fits import bin_notes, bin_table, check_engine, make_bins
from gmfpca.api.mfpca import gaussian_fit
from gmfpca.api.selection import LEVELS, Selection
from gmfpca.api.steps import Outcome, Plan, run_steps
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError
from gmfpca.numerics.families import NEGATIVE_BINOMIAL, get_family
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import DEFAULT_KNOTS, Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit
from gmfpca.scores import approximate
from gmfpca.scores.dispersion import LARGEST_DISPERSION

_VANISHING_EIGENVALUE = 1e-4


def fit(
    curves: Curves,
    family: str,
    *,
    bin_width: float = 0.05,
    periodic: bool = False,
    n_components: Any = None,
    explained: Any = 0.95,
    visit_effects: bool = False,
    formula: str | None = None,
    local: str = "native",
    refine: bool = False,
    knots: int = DEFAULT_KNOTS,
    max_sssod: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Fit:
    """Decompose binary or count curves into subject and visit components on the link scale.

    Parameters
    ----------
    curves : Curves
        Where every subject has one curve, the fit has the subject level alone.
    family : {"binomial", "poisson", "negative_binomial", "gaussian"}
        Binomial curves are 0/1, or counts with ``trials``; the two count families take
        ``exposure``. Gaussian curves go to `mfpca`, and need no bins.
    bin_width : int or float
        An int counts grid points; a float is a share of them. A bin is its centre and
        ``ceil(width / 2)`` points to each side.
    periodic : bool
        Wrap the bins and the splines, as for the minutes of a day.
    n_components : int or pair, optional
        Components to keep, for both levels or as (subject, visit).
    explained : float or pair
        Without ``n_components``, keep the fewest that explain this share of a level's variance.
    visit_effects : bool
        Fit a mean shift for each visit label, such as the weekday.
    formula : str, optional
        Covariates with smooth effects on the link scale, such as ``"age + gender"``.
    local : {"native", "statsmodels"}
        The engine of the local fits.
    refine : bool
        Improve the functions on the unbinned likelihood, for as long as that predicts held-out
        stretches of the curves better.
    knots : int
        The number of spline intervals; a short grid gets fewer.
    max_sssod : float or pair, optional
        Stop before the first of step 3's eigenfunctions that is rougher than this.
    n_jobs : int, optional
        Threads; by default every available core. Results do not depend on it.
    progress : bool, optional
        Show progress bars; by default, on a terminal or in a notebook.
    client : distributed.Client, optional
        Run the blocks on this Dask cluster instead of local threads.

    Returns
    -------
    Fit
        With the approximate posterior of the scores; `sample` draws from the exact one.
    """
    settings = fit_settings(
        bin_width,
        periodic,
        n_components,
        explained,
        visit_effects,
        formula,
        local,
        refine,
        knots,
        max_sssod,
    )
    workers = Workers(n_jobs, client, progress)
    if get_family(family).name != "gaussian":
        return with_warnings(*run_fit(curves, family, settings, workers))
    if refine:
        raise InputError("refine=True undoes binning, which Gaussian curves skip; leave it out.")
    return with_warnings(*gaussian_fit(curves, settings, workers))


def fit_settings(
    bin_width: Any = 0.05,
    periodic: bool = False,
    n_components: Any = None,
    explained: Any = 0.95,
    visit_effects: bool = False,
    formula: str | None = None,
    local: str = "native",
    refine: bool = False,
    knots: int = DEFAULT_KNOTS,
    max_sssod: Any = None,
) -> dict[str, Any]:
    """Return `fit`'s options as the plain values that a `Fit` records."""
    return vars(Selection.of(n_components, explained, max_sssod)) | {
        "bin_width": bin_width.item() if isinstance(bin_width, np.generic) else bin_width,
        "periodic": bool(periodic),
        "visit_effects": bool(visit_effects),
        "formula": formula,
        "local": local,
        "refine": bool(refine),
        "knots": whole_number(knots, "knots"),
        "weight": "curve",
    }


def prepare(
    curves: Curves, family_name: str, settings: Mapping[str, Any]
) -> tuple[Observations, Plan, FixedTerms]:
    """Check everything that can be checked before the long work."""
    check_curves(curves)
    family = get_family(family_name)
    bins = make_bins(len(curves.grid), settings["bin_width"], settings["periodic"])
    terms = FixedTerms.of(curves, settings["visit_effects"], settings["formula"])
    data = observations(curves, family, terms.fitted)
    check_engine(settings["local"], "local", family, data)
    _check_variation(curves)
    smoother = Smoother.on_grid(curves.grid, settings["knots"], settings["periodic"])
    plan = Plan(
        family,
        curves.grid,
        bins,
        settings["local"],
        smoother,
        terms.smoothing_group,
        Selection.recorded(settings),
        settings["refine"],
    )
    return data, plan, terms


def run_fit(
    curves: Curves, family: str, settings: dict[str, Any], workers: Workers
) -> tuple[Fit, list[str]]:
    """Fit and label; return the fit and its warnings, not yet raised."""
    data, plan, terms = prepare(curves, family, settings)
    with workers:
        outcome = run_steps(data, plan, workers)
        scores, *covariances = approximate.conclude(outcome.problem, outcome.estimate)

    model, design = outcome.estimate.model, plan.smoother.design
    table = bin_table(outcome.local, terms, curves.grid)
    converged = outcome.estimate.converged and not scores.unsettled
    notes = missing_data_notes(curves) + bin_notes(table) + outcome.notes
    notes += _model_notes(outcome, converged)
    diagnostics = {
        "global_model": {"rounds": outcome.estimate.rounds, "converged": converged},
        "degrees_of_freedom": terms.degrees_of_freedom(curves),
    }
    result = Fit(
        method="fit",
        family=family,
        curves=curves,
        dispersion=model.dispersion if plan.family.code == NEGATIVE_BINOMIAL else None,
        bins=table,
        settings=settings,
        diagnostics=diagnostics
        | ({"refinement": outcome.refinement} if outcome.refinement else {}),
        _fixed_roots=terms.roots(covariances, design),
        **terms.label(model.fixed, design, curves.grid),
        **label_scores(
            curves,
            data,
            outcome.basis,
            len(data.groups) < len(data),
            model.variances,
            scores.mean,
            scores.covariance,
        ),
    )
    return with_checks(result, notes), notes


def _check_variation(curves: Curves) -> None:
    lowest, highest = (
        np.fmin.reduce(curves.values, axis=None),
        np.fmax.reduce(curves.values, axis=None),
    )
    if lowest == highest and (highest == 0 or (curves.trials is None and curves.exposure is None)):
        raise InputError(
            f"Every observed value is {lowest:g}, so there is nothing to decompose; check the "
            "threshold and the columns that were read."
        )


def _model_notes(outcome: Outcome, converged: bool) -> list[str]:
    estimate, model, notes = outcome.estimate, outcome.estimate.model, []
    if outcome.problem.depth(model) > approximate.NEAR_CERTAIN:
        notes.append(
            "In part of the domain one outcome is almost certain, as inactivity is at night. Tiny "
            "differences there are large on the link scale, and can dominate the leading "
            "components and their eigenvalues; to study the rest, fit that part of the grid alone."
        )
    if estimate.bounded:
        notes.append(
            f"Eigenvalues were held at their bound of {model.variances.max():.3g}: the components "
            "are chasing bursts amid zeros, and their variances mean little. Keep fewer "
            "components, coarsen the grid or, for counts, use family='negative_binomial'."
        )
    if not converged:
        notes.append(
            f"The global model had not converged after {estimate.rounds} rounds; try fewer "
            "components, fewer knots or another family."
        )
    for name, variances in zip(LEVELS, np.split(model.variances, [model.n_top]), strict=True):
        empty = np.flatnonzero(variances < _VANISHING_EIGENVALUE) + 1
        if empty.size:
            notes.append(
                f"The global model finds no variance in {name} components {empty.tolist()}, so "
                "their scores are near zero: the data hold fewer components than were kept."
            )
    if model.family.code == NEGATIVE_BINOMIAL and model.dispersion >= LARGEST_DISPERSION:
        notes.append("The counts show no overdispersion; family='poisson' fits them as well.")
    return notes
