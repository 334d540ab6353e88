"""The names that saved files give to records (docs/contributing.md, "Saved files").

A file holds a record's tag and its keys, never a class's name. Released tags and keys stay as they
are: when the code changes, change the right-hand sides below.
"""

import dataclasses
import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gmfpca.errors import InputError
from gmfpca.storage.values import UnstorableError


class Record(NamedTuple):
    """How a dataclass or named tuple is saved."""

    location: str  # within the package; as text, so that saving imports only what it meets
    # From key to field, or to None for a field that is gone. Any other field's key is its name
    # without a leading underscore.
    renamed: Mapping[str, str | None] = {}
    # Takes and returns the values by key, where an older file's must be converted.
    upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict


def _with_runs(smoother: dict[str, Any]) -> dict[str, Any]:
    """Give a smoother of format 2 runs of single points, which suit any splines."""
    return {"starts": np.arange(len(smoother["weights"]))} | smoother


RECORDS = {
    "fit": Record("results.fit.Fit", {"model": "internals", "draws": "idata"}),
    "fit_model": Record("results.fit.Internals"),
    "joint_fit": Record("results.joint.JointFit"),
    "hurdle_fit": Record("results.hurdle.HurdleFit"),
    "categorical_fit": Record("results.categorical.CategoricalFit"),
    "level": Record("results.level.Level"),
    "bands": Record("results.bands.Bands"),
    "bin_widths": Record("fitting.bin_widths.BinWidths"),
    "bootstrap": Record("fitting.bootstrap_result.Bootstrap"),
    "local_fits": Record("fitting.local_fits.LocalFits"),
    "model_checks": Record("fitting.checks_result.ModelChecks"),
    "prior": Record("sampling.priors.Prior"),
    "survey": Record("inference.survey.Survey"),
    "sample_design": Record("inference.survey.SampleDesign"),
    "simulation": Record("data.simulation.Simulation"),
    "truth": Record("data.simulation.Truth"),
    "true_level": Record("data.simulation.TrueLevel"),
    "mixed_design": Record("data.mixed_formulas.MixedDesign"),
    "random_term": Record("data.mixed_formulas.RandomTerm"),
    "groups": Record("numerics.groups.Groups"),
    "smoother": Record("numerics.splines.Smoother", upgrade=_with_runs),
    "splines": Record("numerics.splines.Splines"),
    "fui_fit": Record("regression.fui.result.FuiFit"),
    "marginal_fit": Record("regression.marginal.result.MarginalFit"),
    "score_glm": Record("regression.glm.result.ScoreGlm"),
    "cox.baseline": Record("regression.cox.baseline.Baseline"),
    "cox.risk": Record("regression.cox.baseline.Risk"),
    "cox.calibration": Record("regression.cox.calibration.Calibration"),
    "cox.cox_comparison": Record("regression.cox.comparison.CoxComparison"),
    "cox.covariate_basis": Record("regression.cox.conditional.CovariateBasis"),
    "cox.evidence": Record("regression.cox.evidence.Evidence"),
    "cox.posteriors": Record("regression.cox.evidence.Posteriors"),
    "cox.calibrated": Record("regression.cox.features.Calibrated"),
    "cox.uncertain_design": Record("regression.cox.frailty.UncertainDesign"),
    "cox.functional_fit": Record("regression.cox.functional.FunctionalFit"),
    "cox.predictors": Record("regression.cox.functional.Predictors"),
    "cox.specification": Record("regression.cox.functional.Specification"),
    "cox.functional_cox": Record("regression.cox.functional_result.FunctionalCox"),
    "cox.estimate": Record("regression.cox.likelihood.Estimate"),
    "cox.outcome": Record("regression.cox.outcome.Outcome"),
    "cox.risk_sets": Record("regression.cox.risk_sets.RiskSets"),
    "cox.score_curves": Record("regression.cox.score_curves.ScoreCurves"),
    "cox.score_design": Record("regression.cox.score_design.ScoreDesign"),
    "cox.score_model": Record("regression.cox.score_model.ScoreModel"),
    "cox.score_study": Record("regression.cox.score_model.ScoreStudy"),
    "cox.score_cox": Record("regression.cox.score_result.ScoreCox"),
    "cox.survival_simulation": Record("regression.cox.simulation.SurvivalSimulation"),
    "cox.survival_truth": Record("regression.cox.simulation.SurvivalTruth"),
    "cox.contrasts": Record("regression.cox.spread.Contrasts"),
    "cox.spread_prior": Record("regression.cox.spread.SpreadPrior"),
    "cox.surface_basis": Record("regression.cox.surface.SurfaceBasis"),
    "cox.value_basis": Record("regression.cox.surface.ValueBasis"),
    "cox.surface_error": Record("regression.cox.surface_error.SurfaceError"),
    "cox.terms": Record("regression.cox.terms.Terms"),
    "cox.cumulative": Record("regression.cox.transforms.Cumulative"),
    "cox.quantile": Record("regression.cox.transforms.Quantile"),
    "cox.standardised": Record("regression.cox.transforms.Standardised"),
    "cox.transformation": Record("regression.cox.transforms.Transformation"),
    "cox.wald": Record("regression.cox.wald.Wald"),
}


def is_record(value: Any) -> bool:
    """Tell whether a value is a dataclass or a named tuple."""
    return dataclasses.is_dataclass(value) or (
        isinstance(value, tuple) and hasattr(value, "_fields")
    )


def record_class(tag: str) -> Any:
    """Return the class that a tag stands for."""
    module, _, name = RECORDS[tag].location.rpartition(".")
    return getattr(importlib.import_module(f"gmfpca.{module}"), name)


def _fields_by_key(tag: str) -> dict[str, str]:
    kind, keys = record_class(tag), {field: key for key, field in RECORDS[tag].renamed.items()}
    names = kind._fields if issubclass(kind, tuple) else [f.name for f in dataclasses.fields(kind)]
    fields = {keys.get(name, name.lstrip("_")): name for name in names}
    if len(fields) < len(names):
        raise TypeError(f"Two fields of {kind.__name__} share a key; rename one in {__name__}.")
    return fields


def _defaults(kind: Any) -> dict[str, Any]:
    if issubclass(kind, tuple):
        return dict(vars(kind)["_field_defaults"])
    missing = dataclasses.MISSING
    return {
        field.name: field.default if field.default_factory is missing else field.default_factory()
        for field in dataclasses.fields(kind)
        if field.default is not missing or field.default_factory is not missing
    }


def split(record: Any) -> tuple[str, dict[str, Any]]:
    """Return a record's tag and its values by key. A user's subclass is saved as its base."""
    own = (kind for kind in type(record).__mro__ if kind.__module__.startswith("gmfpca."))
    kind = next(own, type(record))
    for tag, listed in RECORDS.items():
        if f"gmfpca.{listed.location}" == f"{kind.__module__}.{kind.__name__}":
            return tag, {key: getattr(record, name) for key, name in _fields_by_key(tag).items()}
    raise UnstorableError(f"a {kind.__name__}, which is not listed in {__name__}")


def _unknown(what: str) -> InputError:
    return InputError(
        f"The file holds {what}, which this release does not know. If a newer gmfpca saved it, "
        "upgrade with `pip install -U gmfpca`."
    )


def join(tag: str, values: dict[str, Any]) -> Any:
    """Undo `split` without calling the class; a field that the file lacks takes its default."""
    if tag not in RECORDS:
        raise _unknown(f"a {tag!r}")
    kind, fields = record_class(tag), _fields_by_key(tag)
    held = _defaults(kind)
    for key, value in RECORDS[tag].upgrade(values).items():
        if key in fields:
            held[fields[key]] = value
        elif key not in RECORDS[tag].renamed:  # ignoring it could change a result
            raise _unknown(f"the {key!r} of a {tag!r}")
    if lacking := [key for key, name in fields.items() if name not in held]:
        raise ValueError(f"a {tag!r} lacks its {lacking[0]!r}")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [held[name] for name in fields.values()])
    record = object.__new__(kind)
    for name, value in held.items():
        object.__setattr__(record, name, value)
    return record
