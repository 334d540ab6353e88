"""The public interface, and all that a result holds, as plain JSON values."""

import argparse
import dataclasses
import inspect
from collections.abc import Mapping

import numpy as np
import pandas as pd

import gmfpca
from gmfpca.cli.parser import build_parser


def public_names(thing):
    inherited = tuple if isinstance(thing, tuple) else object
    return sorted(name for name in set(dir(thing)) - set(dir(inherited)) if name[0] != "_")


def parameters(function):
    """List each parameter's name, its kind, and whether it may be left out."""
    return [
        [p.name, p.kind.name, p.default is not p.empty or p.kind.name.startswith("VAR")]
        for p in inspect.signature(function).parameters.values()
    ]


def callables():
    """Return what users call by name. They receive results, and never construct them."""
    found = {name: getattr(gmfpca, name) for name in gmfpca.__all__}
    found = {name: thing for name, thing in found.items() if inspect.isfunction(thing)}
    found |= {name: getattr(gmfpca, name) for name in ("Curves", "Prior", "Bands", "Survey")}
    return found | {f"plot.{name}": getattr(gmfpca.plot, name) for name in gmfpca.plot.__all__}


def member(result, name):
    """Read a member, or call it if it needs no argument, and describe what it gives."""
    value, description = getattr(result, name), {}
    if inspect.isroutine(value):
        description["parameters"] = parameters(value)
        if not all(optional for *_, optional in description["parameters"]):
            return description
        value = value()
    if isinstance(value, pd.DataFrame):
        description["columns"] = [name for name in value.columns if isinstance(name, str)]
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | gmfpca.Bands):
        description["type"] = type(value).__name__
    return description


def flags():
    """Describe the arguments of each command, under each of their spellings."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            spelling: {
                "count": action.nargs,
                "required": action.required,
                "choices": list(action.choices or ()),
                "example": "2" if action.choices is None else next(iter(action.choices)),
            }
            for action in parser._actions
            for spelling in action.option_strings or [action.dest]
            if action.dest != "help"
        }
        for command, parser in commands.choices.items()
    }


def plain(value):
    """Spell out a value, with the types of its labels."""
    if isinstance(value, pd.DataFrame):
        columns = [plain(column.array) for _, column in value.items()]
        return {"index": plain(value.index), "columns": plain(value.columns), "values": columns}
    if isinstance(value, pd.Series):
        return {"index": plain(value.index), "values": plain(value.array)}
    if isinstance(value, pd.Index):
        return {"names": plain(list(value.names)), "labels": plain(value.tolist())}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.api.extensions.ExtensionArray):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else repr(value)


def _members(thing, names):
    return {name: plain(getattr(thing, name)) for name in names.split()}


def _levels(fit):
    names = "eigenfunctions eigenvalues initial_eigenvalues scores score_sd retained explained"
    return {name: _members(level, names) for name, level in fit.levels.items()}


def contents(fit):
    """Return what a fit holds, and what its methods compute from that."""
    names = "method family mean visit_effects coefficients noise_variance dispersion bins settings"
    held = _members(fit, f"{names} diagnostics warnings cutpoints inflation")
    held["levels"] = _levels(fit)
    held["curves"] = _members(
        fit.curves, "values subject visit grid covariates trials exposure time_of_day classes"
    )
    held["fitted"] = plain(fit.fitted([0, 4]))
    if fit.method != "sfpca":
        held |= {"intervals": plain(fit.intervals(0.9, [0, 4])), "se": plain(fit.se)}
    if fit.idata is not None:
        groups = ("posterior", "sample_stats", "log_likelihood", "posterior_predictive")
        held["draws"] = {
            group: {name: plain(draws.values) for name, draws in fit.idata[group].data_vars.items()}
            for group in groups
        }
    return held


def prediction(fit):
    """Return what `predict` makes of the first subjects, as if they were new."""
    predicted = gmfpca.predict(fit, fit.curves[:6], n_jobs=1)
    return {"levels": _levels(predicted), "fitted": plain(predicted.fitted())}


def _thinned(value):
    if isinstance(value, dict):
        return {key: _thinned(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_thinned(item) for item in value[:: 1 + len(value) // 12]]
    return value


def _spelt(value):
    if isinstance(value, gmfpca.Fit):
        return _thinned(_levels(value))
    if isinstance(value, Mapping):
        return {str(key): _spelt(item) for key, item in value.items()}
    if isinstance(value, gmfpca.Curves):
        return _thinned(_members(value, "values subject visit grid covariates steps"))
    if dataclasses.is_dataclass(value):  # a result within a result has a case of its own
        return type(value).__name__
    return _thinned(plain(value))


def answer(result, name):
    """Return a sample of a member's values, calling it if it is a method."""
    value = getattr(result, name)
    if isinstance(result, gmfpca.FunctionalCox) and name == "survival":
        return _spelt(value(result.curves[:9]))  # as new curves, through the learnt transformation
    return _spelt(value() if inspect.isroutine(value) else value)
