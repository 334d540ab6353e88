"""Structured functional PCA: Gaussian curves from any nested or crossed design."""

from typing import Any

import numpy as np
import pandas as pd

from gmfpca.arguments import one_of, whole_number
from gmfpca.data.curves import Curves
from gmfpca.data.levels import curve_index
from gmfpca.data.requirements import check_grid, check_response
from gmfpca.decomposition.gaussian import gaussian_moments
from gmfpca.decomposition.moments import MomentEquations
from gmfpca.decomposition.selection import Selection
from gmfpca.errors import InputError
from gmfpca.families import get_family
from gmfpca.fitting.checks import with_checks
from gmfpca.fitting.labelling import with_warnings_raised
from gmfpca.fitting.study import missing_data_notes
from gmfpca.numerics.design import Design
from gmfpca.numerics.groupings import connected
from gmfpca.numerics.groups import Groups
from gmfpca.numerics.observations import Observations
from gmfpca.numerics.splines import DEFAULT_KNOTS, Smoother
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit
from gmfpca.results.level import grid_index, label_level
from gmfpca.spelling import option
from gmfpca.structured.designs import CURVE, Term, design_terms
from gmfpca.structured.missing import Gaps
from gmfpca.structured.scores import predict_scores
from gmfpca.structured.unsmoothed import raw_covariances

_EXPLAINED = 0.99  # as in `mfpca`


def sfpca(
    curves: Curves,
    design: str,
    *,
    n_components: Any = None,
    explained: Any = _EXPLAINED,
    smooth: bool = True,
    periodic: bool = False,
    knots: int = DEFAULT_KNOTS,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Decompose Gaussian curves into components for each term of a study's design.

    Parameters
    ----------
    curves : Curves
        Cells may be missing, and the design may be unbalanced or have empty cells.
    design : str
        Columns of ``curves.table``: ``"mouse/session"`` nests, ``"speaker + word"`` crosses,
        ``"a * b"`` adds the interaction ``a:b``, and brackets combine them. The last level, a
        function for each curve, is implied; a term with one curve in each group is that level.
    n_components : int, sequence or dict, optional
        Components to keep: for all levels, for each in order, or by level name.
    explained : float, sequence or dict
        Without ``n_components``, keep the fewest that explain this share of a level's variance.
    smooth : bool
        Smooth the mean and the covariances, and separate white noise. Otherwise decompose the
        raw covariances, which suits noiseless curves with detail that splines would lose.
    periodic : bool
        Join the ends of the domain.
    knots : int
        The number of spline intervals; a short grid gets fewer.
    n_jobs, progress
        As in `fit`.

    Returns
    -------
    Fit
        Its ``levels`` are keyed by term, the last being "curve"; ``noise_variance`` is the
        variance that the kept components leave.
    """
    check_grid(curves)
    check_response(curves, get_family("gaussian"))
    terms = design_terms(design, curves.table)
    names, groupings = [term.name for term in terms] + [CURVE], [term.codes for term in terms]
    selection = Selection.of(n_components, explained, None, names, _EXPLAINED)
    settings = {
        "design": design,
        "n_components": selection.n_components,
        "explained": selection.explained,
        "smooth": bool(one_of(smooth, "smooth", (True, False))),
        "periodic": bool(periodic),
        "knots": whole_number(knots, "knots"),
    }
    workers, gaps = Workers(n_jobs, progress=progress), Gaps.of(curves.values)
    used = np.flatnonzero(gaps.n_missing[gaps.kind] < len(curves.grid))
    if len(used) < 2:
        raise InputError("Fewer than two curves have an observed value; check for missing data.")
    clusters, order = Groups.sorting(connected([own[used] for own in groupings], len(used)).codes)
    everyone, rows, ones = (
        Design.of_intercepts(groupings, len(curves)),
        used[order],
        np.ones(len(used)),
    )
    data = Observations(curves.values, None, rows, clusters, ones[:, None], everyone.select(rows))
    equations = MomentEquations.of(data.levels, ones, centred=False)
    equations.check(names)
    smoother, notes = Smoother.on_grid(curves.grid, knots, periodic), missing_data_notes(curves)

    with workers:
        model = gaussian_moments(data, equations, smoother, curves.grid, np.zeros(1), workers)
        if smooth:
            kept = selection.keep(model.components(), names, curves.grid, notes)
            mean, noise = smoother.design @ model.fixed[0], model.covariances.noise(kept)
        else:
            raw = raw_covariances(data, model, workers)
            kept = selection.keep(raw.levels, names, curves.grid, notes)
            mean, noise, kept = raw.mean, raw.noise(kept), raw.on_grid(kept)
        if not any(map(len, kept)):
            raise InputError(
                "The curves do not vary, so they have no components; check the values."
            )
        scores, exact = predict_scores(curves.values, gaps, mean, kept, noise, everyone, workers)

    notes += model.notes
    if not exact:
        notes.append(
            "The crossed terms have too many scores for exact SDs: score_sd is approximate. "
            f"Lower {option('n_components')} to get it exactly."
        )
    levels = {
        term.name: label_level(components, curves.grid, term.labels, term.codes, *table)
        for term, components, table in zip(
            [*terms, Term(CURVE, np.arange(len(curves)), curve_index(curves))],
            kept,
            scores,
            strict=True,
        )
    }
    fit = Fit(
        method="sfpca",
        family="gaussian",
        curves=curves,
        mean=pd.Series(mean, grid_index(curves.grid), name="mean"),
        levels=levels,
        noise_variance=float(noise),
        settings=settings,
        warnings=tuple(notes),
        diagnostics={"imputation": {"rounds": model.rounds, "converged": model.converged}},
    )
    # Without smoothing, what the components leave is not taken for white noise.
    return with_warnings_raised(with_checks(fit) if smooth else fit)
