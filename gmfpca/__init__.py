"""Generalized multilevel functional PCA for curves measured repeatedly on the same subjects."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gmfpca.api.bin_widths import compare_bin_widths
    from gmfpca.api.bootstrap import bootstrap
    from gmfpca.api.checks import check_model
    from gmfpca.api.fit import fit
    from gmfpca.api.fui import fui
    from gmfpca.api.functional_cox import functional_cox
    from gmfpca.api.local_fits import local_fits
    from gmfpca.api.marginal import marginal
    from gmfpca.api.mfpca import mfpca
    from gmfpca.api.predict import predict
    from gmfpca.api.sample import pymc_model, sample
    from gmfpca.api.score_cox import score_cox
    from gmfpca.api.sfpca import sfpca
    from gmfpca.data.curves import Curves
    from gmfpca.data.reading import read_curves, read_table
    from gmfpca.data.simulation import simulate, simulate_activity
    from gmfpca.data.survival_simulation import simulate_survival
    from gmfpca.display import plot
    from gmfpca.display.report import report
    from gmfpca.errors import FitWarning, InputError
    from gmfpca.results.bands import Bands
    from gmfpca.results.fit import Fit
    from gmfpca.results.level import Level
    from gmfpca.results.storage import load, save
    from gmfpca.scores.priors import Prior

__version__ = "0.1.0"

__all__ = [
    "Bands",
    "Curves",
    "Fit",
    "FitWarning",
    "InputError",
    "Level",
    "Prior",
    "bootstrap",
    "check_model",
    "compare_bin_widths",
    "fit",
    "fui",
    "functional_cox",
    "load",
    "local_fits",
    "marginal",
    "mfpca",
    "plot",
    "predict",
    "pymc_model",
    "read_curves",
    "read_table",
    "report",
    "sample",
    "save",
    "score_cox",
    "sfpca",
    "simulate",
    "simulate_activity",
    "simulate_survival",
]

# Names load on first use, so that `import gmfpca` and `gmfpca --help` are instant.
_HOMES = {
    "Bands": "results.bands",
    "Curves": "data.curves",
    "Fit": "results.fit",
    "FitWarning": "errors",
    "InputError": "errors",
    "Level": "results.level",
    "Prior": "scores.priors",
    "bootstrap": "api.bootstrap",
    "check_model": "api.checks",
    "compare_bin_widths": "api.bin_widths",
    "fit": "api.fit",
    "fui": "api.fui",
    "functional_cox": "api.functional_cox",
    "load": "results.storage",
    "local_fits": "api.local_fits",
    "marginal": "api.marginal",
    "mfpca": "api.mfpca",
    "predict": "api.predict",
    "pymc_model": "api.sample",
    "read_curves": "data.reading",
    "read_table": "data.reading",
    "report": "display.report",
    "sample": "api.sample",
    "save": "results.storage",
    "score_cox": "api.score_cox",
    "sfpca": "api.sfpca",
    "simulate": "data.simulation",
    "simulate_activity": "data.simulation",
    "simulate_survival": "data.survival_simulation",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("gmfpca.display.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'gmfpca' has no attribute {name!r}")
    return getattr(import_module(f"gmfpca.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
