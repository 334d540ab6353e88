"""The tables of each kind of result."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves
from gmfpca.data.simulation import Simulation
from gmfpca.fitting.bin_widths import BinWidths
from gmfpca.fitting.bootstrap_result import Bootstrap
from gmfpca.fitting.checks_result import ModelChecks
from gmfpca.fitting.local_fits import LocalFits
from gmfpca.regression.cox.comparison import CoxComparison
from gmfpca.regression.cox.functional_result import FunctionalCox
from gmfpca.regression.cox.result import CoxResult
from gmfpca.regression.cox.score_curves import has_effect_curve
from gmfpca.regression.cox.score_design import reads
from gmfpca.regression.cox.score_result import ScoreCox
from gmfpca.regression.fui.result import FuiFit
from gmfpca.regression.glm.result import ScoreGlm
from gmfpca.regression.marginal.result import MarginalFit
from gmfpca.results.fit import Fit
from gmfpca.results.joint import JointFit
from gmfpca.storage.tidy.csv_files import label_columns
from gmfpca.storage.tidy.of_fits import Tables, fit_tables, joint_tables, long_table, with_bands

_COX_MEASURES = (
    "n_subjects",
    "n_events",
    "concordance",
    "brier",
    "horizon",
    "log_likelihood",
    "aic",
)


def _stacked(tables: dict[Any, pd.DataFrame], key: str) -> pd.DataFrame:
    return pd.concat(tables, names=[key]).reset_index(key)


def _by_subject(table: pd.DataFrame) -> pd.DataFrame:
    labels = label_columns("subject", table.index.to_frame(index=False))
    return pd.concat([labels, table.reset_index(drop=True)], axis=1)


def _ratios(cox: CoxResult) -> pd.DataFrame:
    """Return the hazard ratios, and for what change in its term each one is."""
    table = cox.table.rename_axis("term")
    scaled = cox.features.columns if isinstance(cox, ScoreCox) and cox.settings["per_sd"] else []
    per_sd = [any(reads([term], name) for name in scaled) for term in table.index]
    return table.assign(per=np.where(per_sd, "SD", "unit")).reset_index()


def _cox(cox: CoxResult) -> Tables:
    yield "cox", _ratios(cox)
    yield "cox_measures", pd.DataFrame({name: [getattr(cox, name)] for name in _COX_MEASURES})
    yield "cox_baseline_hazard", cox.baseline_hazard.reset_index()
    subjects = cox.follow_up.assign(linear_predictor=cox.linear_predictor)
    if isinstance(cox, ScoreCox):
        subjects = pd.concat([subjects, cox.features], axis=1)
        yield "cox_excluded", _by_subject(cox.excluded.to_frame("reason"))
        if has_effect_curve(cox):
            yield "cox_function", cox.coefficient_function().reset_index()
    yield "cox_subjects", _by_subject(subjects)
    if isinstance(cox, FunctionalCox) and cox.settings["model"] == "linear":
        yield "cox_function", cox.coefficient_function().reset_index()
    elif isinstance(cox, FunctionalCox):
        parts = {"estimate": cox.surface(), "se": cox.surface_se(), "support": cox.support()}
        yield "cox_surface", long_table(parts)


def _glm(glm: ScoreGlm) -> Tables:
    yield "glm", glm.table.reset_index()
    yield "glm_excluded", _by_subject(glm.excluded.to_frame("reason"))
    yield "glm_subjects", _by_subject(pd.concat([glm.outcome, glm.fitted, glm.features], axis=1))
    if has_effect_curve(glm):
        yield "glm_function", glm.coefficient_function().reset_index()


def _comparison(result: CoxComparison) -> Tables:
    yield "cox", _stacked({name: _ratios(cox) for name, cox in result.models.items()}, "model")
    yield "cox_measures", result.measures.reset_index()


def _fui(fit: FuiFit) -> Tables:
    bands = with_bands(fit.se, fit.bands)
    yield "fui_coefficients", long_table({"raw": fit.raw, "estimate": fit.coefficients} | bands)
    yield "fui_variances", fit.variances.reset_index()
    yield "fui_points", fit.points.reset_index()


def _marginal(fit: MarginalFit) -> Tables:
    def surface(term: str) -> pd.DataFrame:
        bands = with_bands(fit.se(term), partial(fit.bands, term))
        return long_table({"estimate": fit.surface(term)} | bands, ("grid", "index"))

    yield "marginal_surfaces", _stacked({term: surface(term) for term in fit.terms}, "term")


def _bootstrap(result: Bootstrap) -> Tables:
    mean = pd.DataFrame({"estimate": result.fit.mean})
    mean = mean.assign(**with_bands(None, result.mean_bands))
    functions, values = {}, {}
    for name, level in result.fit.levels.items():
        bands = with_bands(None, partial(result.eigenfunction_bands, name))
        functions[name] = long_table({"estimate": level.eigenfunctions} | bands)
        edges = result.eigenvalue_bands(name)._asdict()
        values[name] = pd.DataFrame({"estimate": level.eigenvalues} | edges).reset_index()
    yield "bootstrap_mean", mean.reset_index()
    yield "bootstrap_eigenfunctions", _stacked(functions, "level")
    yield "bootstrap_eigenvalues", _stacked(values, "level")


def _bin_widths(result: BinWidths) -> Tables:
    yield "bin_widths", result.table.reset_index()
    yield "bin_width_agreement", result.agreement


def _checks(checks: ModelChecks) -> Tables:
    yield "checks", checks.by_point.reset_index()
    yield "checks_autocorrelation", checks.autocorrelation.reset_index()


def _local_fits(fits: LocalFits) -> Tables:
    yield "local_fits", fits.table.reset_index()
    yield "local_linear_predictor", pd.DataFrame(fits.linear_predictor, columns=fits.table.index)


def _curves(curves: Curves) -> Tables:
    yield "prepared_curves", curves.to_frame()
    yield "preparation", curves.preparation


TABLES: dict[type, Callable[[Any], Tables]] = {
    Fit: fit_tables,
    JointFit: joint_tables,
    CoxResult: _cox,
    CoxComparison: _comparison,
    ScoreGlm: _glm,
    FuiFit: _fui,
    MarginalFit: _marginal,
    Bootstrap: _bootstrap,
    BinWidths: _bin_widths,
    ModelChecks: _checks,
    LocalFits: _local_fits,
    Curves: _curves,
    Simulation: lambda simulation: _curves(simulation.curves),
}
