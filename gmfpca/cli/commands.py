"""What each command does."""

import inspect
import os
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

import gmfpca
from gmfpca.answers.findings import Findings
from gmfpca.arguments import check_type, matching
from gmfpca.cli import inputs, outputs
from gmfpca.cli.cluster import running
from gmfpca.cli.console import Console
from gmfpca.cli.outcomes import OF_THE_MODEL
from gmfpca.data.preparation.joining import places_among
from gmfpca.decomposition.selection import PAPERS_SHARE
from gmfpca.errors import InputError, warn
from gmfpca.families import COMPOSITES, get_family
from gmfpca.fitting.settings import fit_settings
from gmfpca.fitting.study import check_is_fit
from gmfpca.forks import can_fork, together
from gmfpca.reporting.additions import ratios_caption
from gmfpca.results.fit import Fit
from gmfpca.results.joint import CompositeFit, JointFit, fits_of, map_fits, with_fits
from gmfpca.scores.independence import compile_kernels
from gmfpca.spelling import option
from gmfpca.storage.saving import FIT_FILE

_BINNED = ("bin_width", "local")
_MODEL = (
    *("periodic", "n_components", "explained", "max_sssod", "visit_effects", "formula", "knots"),
    *("calibrate", "refine", "link", "offset"),
)
_REGRESSION = ("formula", "per_sd", "calibrate", "features")
_PRIOR = ("prior", "prior_scale", "prior_shape")
_SAMPLING = (
    *("draws", "tune", "chains", "seed", "partitions", "grid_step"),
    *("log_likelihood", "posterior_predictive", "max_gigabytes"),
)
_SPREADSHEET_ROWS = 1_000_000  # about as many as Excel opens


def _recorded(fit: Any, recipes: dict[Any, dict[str, Any]], warnings: Sequence[str]) -> Any:
    """Add the warnings of reading and preparation, and each named outcome's recipe, or the one."""

    def noted(name: Any, own: Fit) -> Fit:
        settings = {**own.settings, **recipes.get(name, recipes.get(None, {}))}
        earlier = [text for text in warnings if text not in fit.warnings]
        return replace(
            own, settings=settings, warnings=tuple(dict.fromkeys([*earlier, *own.warnings]))
        )

    names = list(fit) if isinstance(fit, JointFit) else [None]
    return with_fits(fit, list(map(noted, names, fits_of(fit))))


def _sampler_options(arguments: Namespace) -> dict[str, Any] | None:
    options = inputs.given(arguments, _SAMPLING)
    if arguments.sampler is None:
        # A seed is harmless without a sampler, since the approximate fit is deterministic.
        for name in [*options, *inputs.given(arguments, _PRIOR)]:
            if name != "seed":
                raise InputError(
                    f"{option(name)} is an option of the sampler; add --sampler native."
                )
        return None
    from gmfpca.sampling.function import check_sampler

    if inputs.given(arguments, _PRIOR):
        kind = arguments.prior or "inverse_gamma"
        options["prior"] = gmfpca.Prior(kind, arguments.prior_scale, arguments.prior_shape)
    check_sampler(arguments.sampler, **options)
    return options | {"engine": arguments.sampler}


def _model_options(arguments: Namespace) -> dict[str, Any]:
    options = inputs.given(arguments, _MODEL + _BINNED)
    fit_settings(**options)
    if arguments.family in COMPOSITES or get_family(arguments.family, arguments.link).binned:
        if arguments.weight:
            raise InputError("--weight is an option of --family gaussian; leave it out.")
        return options
    for name in (name for name in _BINNED if name in options):
        warn(f"Gaussian curves are not binned, so {option(name)} has no effect.")
        del options[name]
    if not arguments.weight:
        return options
    if options.keys() & {"link", "offset"}:
        raise InputError("--weight belongs to fast MFPCA, which takes no --link or --offset.")
    if options.pop("refine", False):
        raise InputError("--weight belongs to fast MFPCA, which is not refined; leave one out.")
    return {"explained": PAPERS_SHARE, "calibrate": True, "weight": arguments.weight} | options


def _sampled(
    fit: Fit, options: dict[str, Any], run: dict[str, Any], out: Path, console: Console
) -> Fit:
    if options["engine"] != "native" and run["client"] is not None:
        console.step("Only the native sampler runs on a cluster; this one runs here.")
        run = run | {"client": None}
    console.step(f"Sampling with the {options['engine']} engine")
    try:
        return gmfpca.sample(fit, **options, **run)
    except BaseException:
        console.alert(
            f"Sampling did not finish. The approximate fit and its tables are kept in {out}; "
            f"`gmfpca report {out}` draws it."
        )
        raise


def _study(arguments: Namespace, console: Console) -> tuple[Any, dict[str, Any], dict[Any, Any]]:
    """Return the curves, the model's options and the recipes: of one outcome, or of all by name."""
    each = arguments.outcomes or {None: arguments}
    models = {name: _model_options(own) | {"family": own.family} for name, own in each.items()}
    recipes, curves = {name: inputs.typed_recipe(own) for name, own in each.items()}, {}
    if arguments.outcomes and arguments.weight:
        raise InputError("--weight belongs to fast MFPCA of one outcome; leave it out.")
    if arguments.scale == "response" and (arguments.outcomes or arguments.family in COMPOSITES):
        raise InputError("--scale response turns one outcome's components; leave it out.")
    for name, own in each.items():
        curves[name], models[name]["survey"] = inputs.read_study(own, recipes[name], console)
    if not arguments.outcomes:
        return curves[None], models[None], recipes
    model, usual = dict(next(iter(models.values()))), inspect.signature(gmfpca.fit).parameters
    for key in OF_THE_MODEL:
        model[key] = {name: own.get(key, usual[key].default) for name, own in models.items()}
    return curves, model, recipes


def fit(arguments: Namespace, console: Console) -> None:
    """Read, fit, optionally sample, and write the results."""
    with outputs.folder(arguments.out, arguments) as out, running(arguments, console) as run:
        sampler = _sampler_options(arguments)
        curves, model, recipes = _study(arguments, console)
        console.step(f"Fitting the {'joint' if arguments.outcomes else arguments.family} model")
        family = model.pop("family")
        if arguments.weight:
            result = gmfpca.mfpca(curves, **model, **run)
        else:
            result = gmfpca.fit(curves, family, **model, **run)
        if arguments.scale == "response":
            result = gmfpca.rotate(result, arguments.scale)
        result = _recorded(result, recipes, console.warnings)
        written = outputs.write_results(result, out, arguments)
        if sampler is not None:
            result = _sampled(result, sampler, run, out, console)
            written = outputs.write_results(result, out, arguments)
    outputs.conclude(result, out, arguments, console, written)


def _prepare_later_steps() -> None:
    """Fill the caches of step 4's kernels and of the fonts, while the first steps compile."""
    if can_fork():
        compile_kernels(get_family("binomial"))
        import_module("matplotlib.font_manager")


def demo(arguments: Namespace, console: Console) -> None:
    """Fit simulated activity days, and relate their scores to survival."""
    with outputs.folder(arguments.out, arguments) as out, running(arguments, console) as run:
        people, days = arguments.subjects, arguments.days
        console.step(f"Simulating {days} days of active and inactive minutes for {people} people")
        study = gmfpca.simulate_activity(n_subjects=people, n_days=days, seed=arguments.seed)
        console.step("Fitting; the first run after installing also compiles, and takes longer")
        options = {"bin_width": 30, "periodic": True, "n_components": (3, 4), **run}
        result, _ = together(
            lambda: gmfpca.fit(study.curves, "binomial", **options), _prepare_later_steps
        )
        written = outputs.write_results(result, out, arguments)
    outputs.conclude(result, out, arguments, console, written)


def _fit_file(given: str) -> Path:
    path = Path(given).expanduser()
    return path / FIT_FILE if os.path.isdir(path) else path


def _outcome(fit: Any, name: str | None) -> Fit:
    """Return the outcome that --outcome names; a plain fit needs none."""
    if not isinstance(fit, JointFit):
        if name is not None:
            raise InputError("The fit has one outcome; leave --outcome out.")
        return fit
    if name is None:
        raise InputError(f"The fit has the outcomes {list(fit)}; name one with --outcome.")
    return fit[name]


def predict(arguments: Namespace, console: Console) -> None:
    """Score new subjects under a saved fit."""
    if not 0 < arguments.level < 1:
        raise InputError(f"--level {arguments.level:g} must lie between 0 and 1, such as 0.95.")
    source = _fit_file(arguments.fit)
    with outputs.folder(arguments.out, arguments) as out, running(arguments, console) as run:
        known = gmfpca.load(source)
        check_is_fit(fits_of(known)[0], "predict")
        if (out / FIT_FILE).exists() and source.samefile(out / FIT_FILE):
            raise InputError(f"--out {out} would overwrite the fit itself; choose another folder.")
        recipes, curves = {}, {}
        for name, own in (arguments.outcomes or {None: arguments}).items():
            taught = (
                fits_of(known)[0]
                if isinstance(known, CompositeFit) and name is None
                else _outcome(known, name)
            )
            recipes[name] = inputs.recorded_recipe(own, taught)
            read = inputs.read(own, recipes[name], console, taught)
            curves[name] = inputs.prepared(read, own, recipes[name], console)
        console.step("Scoring the new curves")
        result = gmfpca.predict(known, curves.get(None, curves), known=arguments.known, **run)
        for name in list(known.levels)[:-1] if arguments.known else ():
            found = places_among(*(own.levels[name].scores.index for own in (known, result)))
            console.step(f"  the fit saw {(found >= 0).sum():,} of {len(found):,} groups of {name}")
        result = _recorded(result, recipes, console.warnings)
        written = outputs.write_results(result, out, arguments)
    wholes = [result] if isinstance(result, CompositeFit) else fits_of(result)
    cells = sum(own.curves.values.size * len(getattr(own, "classes", [0])) for own in wholes)
    if arguments.fitted or (arguments.fitted is None and cells <= _SPREADSHEET_ROWS):
        console.step("Writing the fitted curves")
        written.append(outputs.write_fitted(result, out, arguments.level))
    elif arguments.fitted is None:
        console.step(f"{outputs.FITTED} would have {cells:,} rows; give --fitted to write it.")
    outputs.conclude(result, out, arguments, console, written)


def bin_widths(arguments: Namespace, console: Console) -> None:
    """Compare bin widths, and write the comparison with the recommended width's fit."""
    with outputs.folder(arguments.out, arguments) as out, running(arguments, console) as run:
        model = inputs.given(arguments, (*_MODEL, "local", "refine"))
        fit_settings(**model)
        recipe = inputs.typed_recipe(arguments)
        curves, model["survey"] = inputs.read_study(arguments, recipe, console)
        of_reading = tuple(console.warnings)
        console.step(f"Fitting each of {len(arguments.widths)} widths twice")
        comparison = gmfpca.compare_bin_widths(
            curves, arguments.family, arguments.widths, **model, **run
        )
        best = _recorded(comparison.fits[comparison.recommended], {None: recipe}, of_reading)
        written = outputs.write_results(best, out, arguments) + gmfpca.export(comparison, out)
    console.result(f"{comparison!r}\n")
    outputs.conclude(best, out, arguments, console, written, bin_widths=comparison)


def _saved_fit(source: Path) -> Any:
    result = gmfpca.load(source)
    check_type(result, str(source), Fit | JointFit, "the fit.nc of `gmfpca fit`")
    return result


def report(arguments: Namespace, console: Console) -> None:
    """Write the report of a saved fit, optionally with regressions on its scores."""
    for name in inputs.given(arguments, (*_REGRESSION, "covariates", "on", "survey_weights")):
        if not arguments.cox and not arguments.glm:
            raise InputError(f"{option(name)} serves a regression; add --cox TIME EVENT, or --glm.")
    if arguments.stepwise and not arguments.cox:
        raise InputError("--stepwise serves the Cox model; add --cox TIME EVENT.")
    source, survey = _fit_file(arguments.fit), inputs.typed_survey(arguments)
    result, cox, glm, written = _saved_fit(source), None, None, []
    path = source.parent if arguments.out is None else Path(arguments.out).expanduser()
    if path.suffix.lower() not in (".html", ".htm") or os.path.isdir(path):
        path = path / outputs.REPORT
    with outputs.folder(path.parent, arguments, (path.name, *outputs.REGRESSION_FILES)):
        if arguments.covariates:
            table = inputs.read_covariates(arguments.covariates, arguments)
            result = map_fits(
                result, lambda own: replace(own, curves=own.curves.join(table, arguments.on))
            )
        options = inputs.given(arguments, _REGRESSION)
        formula = options.pop("formula", None)
        if arguments.features in (["all"], ["subject"], ["none"]):
            options["features"] = arguments.features[0]
        if survey is not None:
            options["survey"] = inputs.of_whole_sample(survey, fits_of(result)[0].curves, arguments)
        if arguments.cox:
            (time, event), stepwise = arguments.cox, bool(arguments.stepwise)
            cox = gmfpca.score_cox(result, time, event, formula, stepwise=stepwise, **options)
            written += gmfpca.export(cox, path.parent)
            console.result(f"{replace(cox, warnings=()).summary()}\n{ratios_caption(cox)}\n")
        if arguments.glm:
            outcome, family = arguments.glm[0], arguments.glm[1].lower().replace("-", "_")
            glm = gmfpca.score_glm(result, outcome, formula, family, **options)
            written += gmfpca.export(glm, path.parent)
            console.result(f"{replace(glm, warnings=()).summary()}\n")
        outputs.write_report(result, path, arguments, console, written, cox=cox, glm=glm)


def _setting(pairs: list[tuple[str, str]] | None, table: pd.DataFrame) -> dict[str, Any] | None:
    """Read NAME=VALUE pairs; a value is a number where its covariate holds numbers."""
    setting: dict[str, Any] = dict(pairs or [])
    for name, text in setting.items():
        if any(table[column].dtype.kind in "iuf" for column in matching(table.columns, name)):
            with suppress(ValueError):  # the text is then refused, with the covariate's name
                setting[name] = float(text)
    return setting or None


def answers(arguments: Namespace, console: Console) -> None:
    """Give a saved fit's means, contrasts and reliability."""
    source = _fit_file(arguments.fit)
    result = _outcome(_saved_fit(source), arguments.outcome)
    window = tuple(arguments.window or (None, None))
    at, versus = (_setting(own, result.curves.table) for own in (arguments.at, arguments.versus))
    folder = source.parent / "answers" if arguments.out is None else arguments.out
    with outputs.folder(folder, arguments, outputs.ANSWER_FILES) as out:
        found = Findings.of(result, at, versus, arguments.ratio, window)
        written = outputs.write_answers(result, found, out, console)
    console.result(f"Wrote to {out}: {', '.join(path.name for path in written)}")


def cross_validate(arguments: Namespace, console: Console) -> None:
    """Compare every combination of the families, formulas and numbers of components."""
    lists = {
        "family": [arguments.family, *(arguments.families or [])],
        "formula": arguments.formulas,
        "n_components": arguments.counts,
    }
    varied = {name: list(dict.fromkeys(values)) for name, values in lists.items() if values}
    shared = inputs.given(arguments, _MODEL + _BINNED)
    for name, flag in {"formula": "--formulas", "n_components": "--component-counts"}.items():
        if name in shared and name in varied:
            raise InputError(f"{option(name)} and {flag} say the same; give one of them.")
    fit_settings(**shared)
    names = (outputs.COMPARISON,)
    with outputs.folder(arguments.out, arguments, names) as out, running(arguments, console) as run:
        curves, shared["survey"] = inputs.read_study(
            arguments, inputs.typed_recipe(arguments), console
        )
        models = {
            "; ".join(map(str, own)): shared | run | dict(zip(varied, own, strict=True))
            for own in product(*varied.values())
        }
        console.step(f"Fitting each of {len(models)} models once for each fold")
        options = inputs.given(arguments, ("seed", "folds", "loss"))
        table = gmfpca.cross_validate(curves, models, **options)
        path = outputs.write_table(table.reset_index(), out / outputs.COMPARISON)
    console.result(f"{table.to_string(float_format='{:.5g}'.format)}\nWrote {path}")


COMMANDS = {
    "demo": demo,
    "fit": fit,
    "predict": predict,
    "bin-widths": bin_widths,
    "report": report,
    "answers": answers,
    "cross-validate": cross_validate,
}
