"""The report's close: a paragraph of methods for a paper, and its references."""

from collections.abc import Iterator
from typing import Any

from gmfpca import __version__
from gmfpca.answers.findings import Findings
from gmfpca.regression.cox.functional_result import FunctionalCox
from gmfpca.regression.cox.score_result import ScoreCox
from gmfpca.regression.glm.result import ScoreGlm
from gmfpca.reporting.parts import Part, Text, listed
from gmfpca.results.fit import Fit, family_of
from gmfpca.results.joint import CompositeFit, JointFit, fits_of

_REFERENCES = {
    "Zhou et al.": (
        "Zhou X, Wrobel J, Crainiceanu CM, Leroux A. Generalized multilevel functional principal "
        "component analysis with application to NHANES active inactive patterns. arXiv:2311.14054."
    ),
    "Cui et al. 2022": (
        "Cui E, Li R, Crainiceanu CM, Xiao L (2022). Fast multilevel functional principal "
        "component analysis. Journal of Computational and Graphical Statistics. "
        "doi:10.1080/10618600.2022.2115500."
    ),
    "Shou et al. 2013": (
        "Shou H, Zipunnikov V, Crainiceanu CM, Greven S (2013). Structured functional principal "
        "component analysis. Technical report."
    ),
    "Greven et al. 2010": (
        "Greven S, Crainiceanu C, Caffo B, Reich D (2010). Longitudinal functional principal "
        "component analysis. Electronic Journal of Statistics 4, 1022-1054."
    ),
    "Cui et al. 2021": (
        "Cui E, Crainiceanu CM, Leroux A (2021). Additive functional Cox model. Journal of "
        "Computational and Graphical Statistics."
    ),
}
_METHODS = {
    "fit": "generalized {}functional principal component analysis (Zhou et al.)",
    "mfpca": "{}functional principal component analysis (Cui et al. 2022)",
    "sfpca": "structured functional principal component analysis (Shou et al. 2013)",
}


def _model(fit: Fit) -> Iterator[str]:
    curves, settings, family = fit.curves, fit.settings, family_of(fit)
    method = _METHODS[fit.method].format("multilevel " * (len(fit.levels) > 1))
    scored = "scored under an earlier fit of" if fit.diagnostics.get("predicted") else "analysed by"
    yield (
        f"We had {len(curves):,} curves of {curves.subject.nunique():,} subjects on "
        f"{len(curves.grid):,} points, which were {scored} {method}, with gmfpca {__version__}."
    )
    if family.binned:
        name = fit.family.replace("_", " ").replace("quasi ", "quasi-").replace("poi", "Poi")
        yield f"The family was {name}, with the {family.link_name} link."
    if (offset := settings.get("offset")) is not None:
        yield f"The linear predictor had an offset{f' ({offset})' * isinstance(offset, str)}."
    levels = [
        name + f" (with a random slope in {listed(list(level.slopes))})" * bool(level.slopes)
        for name, level in fit.levels.items()
    ]
    sources = ["Shou et al. 2013"] * (fit.method != "sfpca" and "curve" in fit.levels)
    sources += ["Greven et al. 2010"] * any(level.slopes for level in fit.levels.values())
    cited = f" ({'; '.join(sources)})" * bool(sources)
    counts = listed([str(len(level.eigenvalues)) for level in fit.levels.values()])
    yield f"Random functions varied by {listed(levels)}{cited}; the components kept were {counts}."
    terms = [] if fit.coefficients is None else list(map(str, fit.coefficients.columns))
    if terms := terms + ["the visit"] * (fit.visit_effects is not None):
        yield f"The mean had smooth effects of {listed(terms)}."
    if fit.bins is not None:
        yield (
            f"Mixed models in {len(fit.bins):,} overlapping bins gave linear predictors, whose "
            "covariance was smoothed and decomposed (Cui et al. 2022)."
        )
    if settings.get("refine"):
        yield "The functions were then refined on the likelihood of all cells."
    if settings.get("calibrate") and fit.inflation != 1:
        yield (
            f"A variance inflation of {fit.inflation:,.{int(fit.inflation < 100) * 2}f} allowed "
            "for overdispersion and for correlation between neighbouring points."
        )
    if fit.idata is not None:
        record = fit.diagnostics["sampler"]
        yield (
            f"Scores and eigenvalues were sampled in {record['chains']} Markov chains of "
            f"{record['draws']:,} draws (largest R-hat {record['max_rhat']:.2f})."
        )
    if survey := settings.get("survey"):
        roles = {"weights": "weights", "strata": "strata", "psu": "sampling units"}
        named = [f"{words} ({survey[key]})" for key, words in roles.items() if survey[key]]
        yield f"Estimates and standard errors allowed for the survey's {listed(named)}."


def _answers(found: Findings) -> Iterator[str]:
    if found.mean is not None:
        yield (
            f"Population means{' and their contrasts' * bool(found.contrasts)} were estimated by "
            "generalized estimating equations on splines, with cluster-robust standard errors and "
            "95% simultaneous bands"
            + "; missing cells were replaced by their posterior means" * bool(found.missing)
            + "."
        )
    if found.intraclass is not None:
        yield (
            "Reliability was the intraclass correlation of the curves' totals, stepped up by the "
            "Spearman-Brown formula."
        )


def _regression(result: Any) -> Iterator[str]:
    if isinstance(result, FunctionalCox):
        kind = "a linear" if result.settings["model"] == "linear" else "an additive"
        yield f"The curves entered {kind} functional Cox model (Cui et al. 2021)."
    elif isinstance(result, ScoreCox | ScoreGlm):
        model = "Cox model"
        if isinstance(result, ScoreGlm):
            model = f"generalized linear model ({result.family}) with robust standard errors"
        formula, calibrated = result.settings["formula"], result.reliability is not None
        yield (
            f"The scores of {result.n_subjects:,} subjects entered a {model}"
            + f", adjusted for {formula}" * bool(formula)
            + "; regression calibration corrected for their error" * calibrated
            + "; terms were chosen stepwise by AIC" * bool(result.settings.get("stepwise"))
            + "."
        )


def _joint_model(joint: JointFit) -> Iterator[str]:
    """Describe each outcome's model, and say once what all have in common."""
    every = {name: list(_model(joint[name])) for name in joint}
    common = [
        line for line in next(iter(every.values())) if all(line in own for own in every.values())
    ]
    if isinstance(joint, CompositeFit):
        yield f"The {joint.family} family split the curves into outcomes."
    yield f"The outcomes {listed(list(joint))} were fitted jointly, with shared scores."
    yield from common
    for name, lines in every.items():
        if own := [line for line in lines if line not in common]:
            yield f"Outcome {name}: {' '.join(own)}"


def closing(fit: Fit | JointFit, cox: Any, glm: ScoreGlm | None, compared: bool) -> Iterator[Part]:
    """Describe what was done, and list the works that the description cites."""
    lines = list(_model(fit) if isinstance(fit, Fit) else _joint_model(fit))
    if compared:
        lines.append("Models were compared by cross-validation on held-out windows of the curves.")
    if not isinstance(fit, CompositeFit) and not fits_of(fit)[0].diagnostics.get("predicted"):
        lines += dict.fromkeys(
            line for own in fits_of(fit) for line in _answers(Findings.usual(own))
        )
    paragraph = " ".join([*lines, *_regression(cox), *_regression(glm)])
    yield Text(paragraph)
    yield Text("References", "heading")
    cited = [text for name, text in _REFERENCES.items() if name in paragraph]
    software = (
        "The gmfpca developers. gmfpca: generalized multilevel functional principal component "
        f"analysis. Version {__version__}."
    )
    yield from map(Text, sorted([*cited, software]))
