"""Multilevel functional PCA of Gaussian curves."""

from typing import Any

from gmfpca.data.curves import Curves
from gmfpca.fitting.fit import run_fit
from gmfpca.fitting.labelling import with_warnings_raised
from gmfpca.fitting.settings import mfpca_settings
from gmfpca.fitting.study import CheckedStudy
from gmfpca.inference.survey import Survey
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
    knots: int | None = None,
    formula: str | None = None,
    max_sssod: Any = None,
    calibrate: bool = False,
    survey: Survey | None = None,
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
    n_components : int, sequence or dict, optional
        Components to keep, for all levels, for each in order, or by name.
    explained : float, sequence or dict
        Without ``n_components``, keep the fewest that explain this share of a level's variance.
    visit_effects : bool
        Fit a mean shift for each visit label.
    weight : {"curve", "subject"}
        Whether each curve or each subject counts equally in the covariances.
    knots : int, optional
        The number of spline intervals; a short grid gets fewer. By default there are 35 and, with
        ``calibrate``, more where the curves show finer structure.
    formula : str, optional
        Covariates with smooth effects on the link scale, and random terms in lme4's syntax:
        ``"age + (1 | subject/session)"``, ``"(1 | subject) + (1 | date)"`` or
        ``"years + (1 + years | subject)"``. Without any, it has ``(1 | subject)``. The level of
        single curves is always there: "visit" where subject is the only grouping, else "curve".
    max_sssod : float, sequence or dict, optional
        Stop before the first eigenfunction that is rougher than this.
    calibrate : bool
        Allow in the scores for noise that is correlated along the grid, and in their SDs for the
        error of the estimated functions. Without it the scores are the fast MFPCA paper's; `fit`
        calibrates Gaussian curves by default.
    survey : Survey, optional
        Estimate for the population that the subjects were sampled from, with design-based standard
        errors. A subject's own weight does not enter its scores.
    n_jobs, progress, client
        As in `fit`.

    Returns
    -------
    Fit
        With ``noise_variance``: the variance that the kept components leave.
    """
    settings = mfpca_settings(
        periodic,
        n_components,
        explained,
        visit_effects,
        weight,
        knots,
        formula,
        max_sssod,
        calibrate,
        survey,
        curves,
    )
    study = CheckedStudy.of(curves, "gaussian", settings)
    return with_warnings_raised(run_fit(study, Workers(n_jobs, client, progress)))
