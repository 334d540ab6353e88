"""From files and flags to prepared curves, by a recipe that the fit records for `predict`."""

from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from gmfpca.arguments import matching
from gmfpca.cli.console import Console
from gmfpca.cli.preparation import NONWEAR_OPTIONS, check_recipe, prepare
from gmfpca.data.curves import Curves
from gmfpca.errors import InputError, warn
from gmfpca.inference.survey import Survey
from gmfpca.reading import read_curves, read_table
from gmfpca.results.fit import Fit

_SHAPE = ("subject", "visit", "columns", "time", "value", "timezone")  # which a mask shares
_LAYOUT = (*_SHAPE, "trials", "exposure", "wear", "nonwear", "missing", "step", "aggregate")
# Never reused for other files, which a remembered day order or decimal mark could misread.
_SPELLING = ("dayfirst", "decimal", "separator", "encoding", "sheet")
_TABLE_SPELLING = ("dayfirst", "decimal", "encoding")
_PREPARATION = (
    *("covariates", "on", "mask", "mask_nonwear", *NONWEAR_OPTIONS, "day"),
    *("keep_worn", "min_days", "steps", "coarsen_by"),
)


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the options that were typed; a list of one value becomes that value."""
    typed = {name: getattr(arguments, name) for name in names}
    return {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, value in typed.items()
        if value is not None
    }


def typed_recipe(arguments: Namespace) -> dict[str, Any]:
    """Return the settings ``reading`` and ``preparation`` that the flags spell."""
    preparation = given(arguments, _PREPARATION)
    return {"reading": given(arguments, _LAYOUT), "preparation": preparation}


def recorded_recipe(arguments: Namespace, fit: Fit) -> dict[str, Any]:
    """Return a fit's recipe, with each flag that was typed in place of the recorded one."""
    typed = typed_recipe(arguments)
    reading = {} if arguments.new_layout else dict(fit.settings.get("reading", {}))
    for name in ("time", "value") if arguments.columns else ("columns",) if arguments.time else ():
        reading.pop(name, None)
    recorded = {} if arguments.prepared else dict(fit.settings.get("preparation", {}))
    if recorded.pop("mask", None) and not arguments.mask:
        warn("The fit's curves were masked, and these are not; give --mask if they need it.")
    if arguments.covariates or fit.internals.formula_table is None:
        recorded.pop("covariates", None)
    if not arguments.covariates and "covariates" not in recorded:
        recorded.pop("on", None)
    old, new = recorded.get("steps", {}), typed["preparation"].get("steps", {})
    # One step typed again keeps its place; otherwise those typed come first.
    steps = old | new if len(new) == 1 and set(new) <= set(old) else new | old | new
    return {
        "reading": reading | typed["reading"],
        "preparation": recorded | typed["preparation"] | ({"steps": steps} if steps else {}),
    }


def read(
    arguments: Namespace, recipe: dict[str, Any], console: Console, fit: Fit | None = None
) -> Curves:
    """Read the curves, with their covariates and mask; ``fit``'s recipe is being repeated."""
    reading, preparation = recipe["reading"], recipe["preparation"]
    check_recipe(preparation)
    spelling = given(arguments, _SPELLING)
    more = f" and {len(arguments.data) - 1} more" if len(arguments.data) > 1 else ""
    console.step(f"Reading {arguments.data[0]}{more}")
    try:
        curves = read_curves(arguments.data, **reading, **spelling)
    except InputError as error:
        if fit is None or reading == given(arguments, _LAYOUT):
            raise
        raise InputError(f"{error} (--new-layout sets the fit's column names aside.)") from error
    console.step(f"  {_size(curves)}")
    for step in curves.steps:
        console.step(f"  {step.description}")

    if "covariates" in preparation:
        curves = _with_covariates(curves, arguments, preparation, console, fit)
    if "mask" in preparation:
        layout = {name: reading[name] for name in _SHAPE if name in reading}
        curves = curves.mask(read_curves(preparation["mask"], **layout, **spelling))
        console.step(f"  masked by {preparation['mask']}")
    return curves


def prepared(
    curves: Curves, arguments: Namespace, recipe: dict[str, Any], console: Console
) -> Curves:
    """Take the rest of the recipe's steps."""
    repeated = recipe["preparation"].get("steps", {}).keys() - (arguments.steps or {})
    return prepare(curves, recipe["preparation"], console, repeated)


def typed_survey(arguments: Namespace) -> Survey | None:
    """Return the design that the flags spell, if any."""
    design = given(arguments, ("strata", "psu", "lonely"))
    if arguments.survey_weights is not None:
        return Survey(arguments.survey_weights, **design)
    for name in design:
        raise InputError(f"--{name} is part of a survey design; add --survey-weights COLUMN.")
    return None


def of_whole_sample(survey: Survey, curves: Curves, arguments: Namespace) -> Survey:
    """Count the design's units, so that those which lose all their subjects stay in it."""
    sample = curves.table[~curves.subject.duplicated()]
    names = [name for name in (survey.weights, survey.strata, survey.psu) if name is not None]
    if arguments.covariates:
        table = read_covariates(arguments.covariates, arguments)
        if all(matching(table.columns, name) for name in names):
            sample = table
    # A row without a stratum or a unit is no part of the design.
    placing = [column for name in names[1:] for column in matching(sample.columns, name)]
    sample = sample.dropna(subset=placing)
    return survey.of_sample(sample.assign(subject=range(len(sample))))  # each has one row


def read_study(
    arguments: Namespace, recipe: dict[str, Any], console: Console
) -> tuple[Curves, Survey | None]:
    """Return the curves to fit, and the design of the sample that they were kept from."""
    survey = typed_survey(arguments)
    curves = read(arguments, recipe, console)
    survey = survey and of_whole_sample(survey, curves, arguments)
    return prepared(curves, arguments, recipe, console), survey


def read_covariates(path: str, arguments: Namespace) -> pd.DataFrame:
    """Read a table of subjects, spelt as the flags say."""
    return read_table(path, **given(arguments, vars(arguments).keys() & _TABLE_SPELLING))


def _size(curves: Curves) -> str:
    subjects = curves.subject.nunique()
    return (
        f"{len(curves):,} curve{'s' * (len(curves) > 1)} of {subjects:,} "
        f"subject{'s' * (subjects > 1)} on {len(curves.grid):,} points"
    )


def _with_covariates(
    curves: Curves,
    arguments: Namespace,
    preparation: dict[str, Any],
    console: Console,
    fit: Fit | None,
) -> Curves:
    path = preparation["covariates"]
    if fit is not None and fit.internals.formula_table is not None and not arguments.covariates:
        groupings = [name for own in fit.levels.values() for name in own.scores.index.names]
        read = dict.fromkeys([*fit.internals.formula_table, *groupings])
        needed = [name for name in read if name not in map(str, curves.table)]
        if not needed:
            return curves
        if not Path(path).exists():
            raise InputError(
                f"The fit needs {', '.join(needed)}, which came from {path}, and that file is "
                "gone; give the new subjects' table with --covariates."
            )
    curves = curves.join(read_covariates(path, arguments), preparation.get("on"))
    console.step(f"  covariates from {path}")
    preparation["covariates"] = str(Path(path).expanduser().resolve())  # for use from elsewhere
    return curves
