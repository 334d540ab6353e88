"""The report's sections on what follows a fit: sampling, comparisons and regressions."""

from collections.abc import Iterator

import pandas as pd

from gmfpca import plot
from gmfpca.fitting.bin_widths import BinWidths
from gmfpca.regression.cox.comparison import CoxComparison
from gmfpca.regression.cox.functional_result import FunctionalCox
from gmfpca.regression.cox.result import CoxResult
from gmfpca.regression.cox.score_curves import has_effect_curve
from gmfpca.regression.cox.score_result import ScoreCox
from gmfpca.regression.glm.result import ScoreGlm
from gmfpca.reporting.parts import Part, Text, picture, table
from gmfpca.results.arviz_compat import draws_name, to_groups
from gmfpca.results.fit import Fit
from gmfpca.results.level import component_name

_TRACED = 4  # eigenvalues of each level
_LEAST_SUBJECTS = 5.0  # where fewer curves pass, a Cox surface is extrapolation
_SCORE_NAMES = (
    " The term subject_1 is the score on subject component 1, and visit_1_sd is how much the score "
    "on visit component 1 varies between a subject's visits."
)


def _posterior_table(fit: Fit) -> pd.DataFrame:
    groups, rows = to_groups(fit.idata), {}
    draws = groups.get("unthinned", groups["posterior"])
    for name, level in fit.levels.items():
        for k, number in enumerate(level.eigenvalues.index):
            own = pd.Series(draws[draws_name(name, "eigenvalue")].to_numpy()[:, :, k].ravel())
            rows[component_name(name, number)] = [
                own.mean(),
                own.std(),
                *own.quantile([0.025, 0.975]),
            ]
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "SD", "2.5%", "97.5%"])
    record = fit.diagnostics["sampler"]
    return frame.assign(**{"R-hat": record["rhat"], "ESS": record["ess"]}).rename_axis("eigenvalue")


def sampler(fit: Fit) -> Iterator[Part]:
    """Describe the run and its convergence, if the fit was sampled."""
    if fit.idata is None:
        return
    record = fit.diagnostics["sampler"]
    yield Text(
        f"The {record['engine']} sampler ran {record['chains']} chains of {record['draws']:,} "
        f"draws after {record['tune']:,} of warm-up, with the prior {record['prior']} and the "
        f"seed {record['seed']}. There were {record['divergences']:,} divergences. "
        + ("" if record["warnings"] else "The checks of convergence found nothing amiss.")
    )
    yield from (Text(warning, "warning") for warning in record["warnings"])
    yield table(
        _posterior_table(fit),
        "The posterior of the eigenvalues. R-hat near 1 says that the chains agree; the effective "
        "sample size (ESS) is the number of independent draws that they are worth.",
        {"R-hat": ".3f", "ESS": ",.0f"},
    )
    most = max(len(level.eigenvalues) for level in fit.levels.values())
    yield picture(
        plot.traces(fit, components=range(1, min(most, _TRACED) + 1)),
        "Traces",
        "The leading eigenvalues, a colour for each chain. Chains should overlap, with no drift.",
    )


def bin_widths(result: BinWidths | None) -> Iterator[Part]:
    """Show a comparison of bin widths, if one was given."""
    if result is None:
        return
    yield Text(
        f"The recommended bin width is {result.recommended}. Of the widths that predict held-out "
        "stretches about as well as the best, it has the fewest singular or unconverged bins."
    )
    cells = table(result.table, "", {"held_out_loss": ".5g"})
    rows = pd.DataFrame(cells.rows, columns=cells.header).set_index("width").T
    yield table(
        rows.rename_axis("width"),
        "Agreement is the mean absolute cosine with the other widths' eigenfunctions.",
    )
    yield picture(
        plot.bin_widths(result),
        "Bin widths",
        "The held-out loss (lower is better), and the leading eigenfunctions at each width.",
    )


def ratios_caption(cox: CoxResult) -> str:
    """Say what change in its term a hazard ratio is for."""
    caption = "Hazard ratios with 95% intervals"
    if isinstance(cox, ScoreCox) and len(cox.features.columns):
        unit = "standard deviation (per SD)" if cox.settings["per_sd"] else "unit"
        caption += f"; those of scores are for one {unit}"
    return caption + "."


def _effect_table(effects: pd.DataFrame, caption: str) -> Part:
    p_values = [f"{p:.3f}" if not p < 0.001 else "< 0.001" for p in effects["p_value"]]
    effects = effects.assign(p_value=p_values).rename_axis("term")
    return table(effects, caption, dict.fromkeys(effects, "#.3g"))


def _effect_curve(result: ScoreCox | ScoreGlm) -> Iterator[Part]:
    if has_effect_curve(result):
        yield picture(
            plot.score_effect(result),
            "Effect over the grid",
            "The subject scores' effects, as one curve. Where it is above zero, a subject who lies "
            "above the mean there has a higher hazard or outcome.",
        )


def regression(glm: ScoreGlm | None) -> Iterator[Part]:
    """Show a regression on the scores, if one was given."""
    if glm is None:
        return
    yield from (Text(f"{line}.") for line in glm.headline())
    yield from (Text(warning, "warning") for warning in glm.warnings)
    unit = "standard deviation" if glm.settings["per_sd"] else "unit"
    caption = f"Effects with 95% intervals; those of scores are for one {unit}.{_SCORE_NAMES}"
    effects = glm.table.drop(columns="se")
    yield _effect_table(effects.iloc[:, -4:], caption)
    yield from _effect_curve(glm)


def models(comparison: pd.DataFrame | None) -> Iterator[Part]:
    """Show a cross-validation, if one was given."""
    if comparison is not None:
        yield table(
            comparison,
            "The mean loss of a cell in held-out windows; lower is better. A difference from the "
            "best of less than twice its standard error is no evidence against a model.",
            {"loss": ".5g"},
        )


def largest(comparison: CoxComparison) -> tuple[str, CoxResult]:
    """Return the model with the most terms, and its name."""
    return max(comparison.models.items(), key=lambda item: len(item[1].coefficients))


def _ratios(cox: CoxResult) -> Iterator[Part]:
    ratios = cox.table[["hazard_ratio", "lower", "upper", "p_value"]]
    caption = ratios_caption(cox) + _SCORE_NAMES * bool(
        isinstance(cox, ScoreCox) and cox.features.size
    )
    yield _effect_table(ratios, caption)
    yield picture(
        plot.hazard_ratios(cox),
        "Hazard ratios",
        "Above 1, a term goes with higher risk. A filled mark's interval excludes 1.",
    )


def survival(cox: CoxResult | CoxComparison | None) -> Iterator[Part]:
    """Show a Cox model, or nested ones and then the largest of them, if given."""
    if cox is None:
        return
    if isinstance(cox, CoxComparison):
        yield table(
            cox.table,
            "Nested Cox models: hazard ratios with 95% intervals. One, two and three stars mark p "
            "below 0.05, 0.01 and 0.001; those of the stepwise model ignore its selection.",
        )
        name, cox = largest(cox)
        yield Text(f"The largest model: {name}", "heading")
    for line in cox.headline():
        yield Text(f"{line}.")
    if isinstance(cox, ScoreCox) and len(cox.excluded):
        reasons = (f"{count:,} with {why}" for why, count in cox.counts[1:].items() if count)
        yield Text(f"Left out: {', '.join(reasons)}.")
    yield Text(
        f"On the subjects fitted, the concordance is {cox.concordance:.3f} (0.5 is chance, 1 "
        f"perfect), the Brier score {cox.brier:.4f} up to time {cox.horizon:g}, and the AIC "
        f"{cox.aic:.1f}."
    )
    if isinstance(cox, ScoreCox):
        yield Text(f"Cross-validated, the concordance is {cox.cv_concordance:.3f}.")
    yield from (Text(warning, "warning") for warning in cox.warnings)
    if len(cox.coefficients):
        yield from _ratios(cox)
    if isinstance(cox, ScoreCox):
        yield from _effect_curve(cox)
    if isinstance(cox, FunctionalCox):
        least = min(_LEAST_SUBJECTS, cox.support().to_numpy().max())
        yield picture(
            plot.cox_surface(cox, min_subjects=least),
            "Cox surface",
            "Curves that pass through red areas go with higher risk, through blue with lower.",
        )
        yield picture(
            plot.cox_density(cox),
            "Density under the Cox surface",
            "Where the subjects' curves pass. The surface is best known where they are dense.",
        )
