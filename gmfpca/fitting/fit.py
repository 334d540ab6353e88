"""Generalized multilevel functional PCA: the four steps."""

from collections.abc import Mapping
from typing import Any

from gmfpca.data.curves import Curves
from gmfpca.fitting.joint import COMPOSITE_FITS, fit_jointly
from gmfpca.fitting.labelling import label, with_warnings_raised
from gmfpca.fitting.poisson_limit import at_its_limit
from gmfpca.fitting.settings import fit_settings
from gmfpca.fitting.steps import solve, with_everyone
from gmfpca.fitting.study import CheckedStudy
from gmfpca.inference.survey import Survey
from gmfpca.numerics.workers import Workers
from gmfpca.results.fit import Fit


def fit(
    curves: Curves | Mapping[str, Curves],
    family: Any,
    *,
    link: str | None = None,
    offset: Any = None,
    bin_width: float = 0.05,
    periodic: bool = False,
    n_components: Any = None,
    explained: Any = None,
    visit_effects: bool = False,
    formula: str | None = None,
    local: str = "native",
    calibrate: bool = True,
    refine: bool = True,
    knots: int | None = None,
    max_sssod: Any = None,
    survey: Survey | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    client: Any = None,
) -> Any:
    """Decompose repeated curves into subject and visit components on the link scale.

    Parameters
    ----------
    curves : Curves, or dict of str to Curves
        Where every subject has one curve, the fit has the subject level alone. A dict holds
        outcomes that share their scores, matched by subject and visit; ``family``, ``bin_width``,
        ``periodic`` and ``knots`` may then be dicts with the same names.
    family : {"binomial", "poisson", "negative_binomial", "gaussian", "ordinal", "quasi_poisson"}
        Binomial curves are 0/1, or counts with ``trials``. Ordinal ones hold classes 0, 1, ...,
        and quasi-Poisson ones any values of 0 or more. The families with a log link take
        ``exposure``. Gaussian curves need no bins, and start from `mfpca`.
        "hurdle" fits zero-heavy counts or amounts as two outcomes, and gives a `HurdleFit`.
        "categorical" fits unordered classes, as codes or text, and gives a `CategoricalFit`.
    link : str, optional
        For binomial curves, "probit" or "cloglog" in place of "logit".
    offset : str or array_like, optional
        A known term of the linear predictor, such as the log of the minutes worn: the name of a
        covariate, or an array of curves x points (or one number for each curve or point).
    bin_width : int or float
        An int counts grid points; a float is a share of them. A bin is its centre and
        ``ceil(width / 2)`` points to each side.
    periodic : bool
        Wrap the bins and the splines, as for the minutes of a day.
    n_components : int, sequence or dict, optional
        Components to keep, for all levels, for each in order, or by name. Without this,
        ``explained`` or ``max_sssod``, a refined fit keeps those that the data support.
    explained : float, sequence or dict, optional
        Keep the fewest that explain this share of a level's variance in step 3. It is 0.95 where
        the fit is not refined, or only ``max_sssod`` is given.
    visit_effects : bool
        Fit a mean shift for each visit label, such as the weekday.
    formula : str, optional
        Covariates with smooth effects on the link scale, and random terms in lme4's syntax:
        ``"age + (1 | subject/session)"``, ``"(1 | subject) + (1 | date)"`` or
        ``"years + (1 + years | subject)"``. Without any, it has ``(1 | subject)``. The level of
        single curves is always there: "visit" where subject is the only grouping, else "curve".
    local : {"native", "statsmodels"}
        The engine of the local fits.
    calibrate : bool
        Allow for bouts and overdispersion by estimating `Fit.inflation`, and include the error of
        the estimated functions in SDs and intervals.
    refine : bool
        Improve the functions on the unbinned likelihood. ``calibrate=False, refine=False`` is the
        paper's method.
    knots : int, optional
        The number of spline intervals; a short grid gets fewer. By default there are 35, and more
        where the curves show finer structure, such as a narrow peak. The paper's method keeps 35.
    max_sssod : float, sequence or dict, optional
        Stop before the first of step 3's eigenfunctions that is rougher than this.
    survey : Survey, optional
        Estimate for the population that the subjects were sampled from, with design-based standard
        errors. A subject's own weight does not enter its scores.
    n_jobs : int, optional
        Threads; by default every available core. Results do not depend on it.
    progress : bool, optional
        Show progress bars; by default, on a terminal or in a notebook.
    client : distributed.Client, optional
        Run the blocks on this Dask cluster instead of local threads.

    Returns
    -------
    Fit, or JointFit
        With the approximate posterior of the scores; `sample` draws from the exact one.
    """
    options: dict[str, Any] = {
        "link": link,
        "offset": offset,
        "bin_width": bin_width,
        "periodic": periodic,
        "n_components": n_components,
        "explained": explained,
        "visit_effects": visit_effects,
        "formula": formula,
        "local": local,
        "refine": refine,
        "knots": knots,
        "max_sssod": max_sssod,
        "calibrate": calibrate,
        "survey": survey,
    }
    workers = Workers(n_jobs, client, progress)
    if isinstance(curves, Mapping) or str(family) in COMPOSITE_FITS:
        return with_warnings_raised(fit_jointly(curves, family, options, workers))
    study = CheckedStudy.of(curves, family, fit_settings(**options, curves=curves))
    return with_warnings_raised(run_fit(study, workers))


def run_fit(study: CheckedStudy, workers: Workers) -> Fit:
    """Run the steps on a study's arrays, and label what they find."""

    def run(chosen: CheckedStudy) -> Fit:
        with workers:
            solution = solve(chosen.data, chosen.specification, workers)
            solution = with_everyone(solution, chosen.everyone, chosen.specification, workers)
        return label(chosen, solution)

    chosen, mark = at_its_limit(study, run)
    return mark(run(chosen))
