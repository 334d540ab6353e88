"""Multilevel functional PCA of Gaussian curves."""

from typing import Any

from gmfpca.api.arguments import check_curves, one_of, whole_number
from gmfpca.api.checks import with_checks
from gmfpca.api.fixed_terms import FixedTerms
from gmfpca.api.labelling import label_scores, missing_data_notes, observations, with_warnings
from gmfpca.api.selection import Selection
from gmfpca.data.curves import Curves
from gmfpca.decomposition.gaussian import fit_gaussian
from gmfpca.decomposition.multilevel import WEIGHTS
from gmfpca.numerics.families import get_family
from gmfpca.numerics.splines import DEFAULT_KNOTS, Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit


def mfpca(
    curves: Curves,
    *,
    periodic: bool = False,
    n_components: Any = None,
    explained: Any = 0.99,
    visit_effects: bool = False,
    weight: str = "curve",
    knots: int = DEFAULT_KNOTS,
    formula: str | None = None,
    max_sssod: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Fit:
    """Decompose Gaussian curves into subject and visit components, by fast MFPCA.

    Parameters
    ----------
    curves : Curves
        Missing cells are allowed. Where every subject has one curve this is single-level FPCA.
    periodic : bool
        Join the ends of the domain.
    n_components : int or pair, optional
        Components to keep, for both levels or as (subject, visit).
    explained : float or pair
        Without ``n_components``, keep the fewest that explain this share of a level's variance.
    visit_effects : bool
        Fit a mean shift for each visit label.
    weight : {"curve", "subject"}
        Whether each curve or each subject counts equally in the covariances.
    knots : int
        The number of spline intervals; a short grid gets fewer.
    formula : str, optional
        Covariates with smooth effects, such as ``"age + gender"``.
    max_sssod : float or pair, optional
        Stop before the first eigenfunction that is rougher than this.
    n_jobs, progress, client
        As in `fit`.

    Returns
    -------
    Fit
        With ``noise_variance``: the variance that the kept components leave.
    """
    selection = Selection.of(n_components, explained, max_sssod)
    settings = vars(selection) | {
        "periodic": bool(periodic),
        "visit_effects": bool(visit_effects),
        "weight": one_of(weight, "weight", WEIGHTS),
        "knots": whole_number(knots, "knots"),
        "formula": formula,
    }
    result = gaussian_fit(curves, settings, Workers(n_jobs, client, progress))
    return with_warnings(*result)


def gaussian_fit(
    curves: Curves, settings: dict[str, Any], workers: Workers
) -> tuple[Fit, list[str]]:
    """Run fast MFPCA with checked settings; return the fit and its warnings, not yet raised."""
    check_curves(curves)
    terms = FixedTerms.of(curves, settings["visit_effects"], settings["formula"])
    data = observations(curves, get_family("gaussian"), terms.fitted)
    smoother = Smoother.on_grid(curves.grid, settings["knots"], settings["periodic"])
    selection = Selection.recorded(settings)
    nested, notes = len(data.groups) < len(data), missing_data_notes(curves)
    with workers:
        result = fit_gaussian(
            data,
            smoother,
            terms.smoothing_group,
            settings["weight"],
            lambda every: selection.apply(every, curves.grid, nested, notes),
            workers,
        )
    if not result.converged:
        notes.append(
            f"The covariances still changed after {result.rounds} rounds of imputing missing "
            "cells; they are uncertain where few curves are observed."
        )
    fit = Fit(
        method="mfpca",
        family="gaussian",
        curves=curves,
        noise_variance=result.noise,
        settings=settings,
        diagnostics={"degrees_of_freedom": terms.degrees_of_freedom(curves)},
        _fixed_roots=terms.roots([result.fixed_covariance], smoother.design),
        **terms.label(result.fixed, smoother.design, curves.grid),
        **label_scores(
            curves,
            data,
            result.basis,
            nested,
            result.basis.eigenvalues,
            result.scores,
            result.covariance,
            result.covariance_row,
        ),
    )
    return with_checks(fit, notes), notes
