"""The steps of a recipe that follow reading, each shown as it is done."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from gmfpca.cli.console import Console
from gmfpca.data.curves import Curves, log1p
from gmfpca.errors import InputError, warn

NONWEAR_OPTIONS = tuple(f"nonwear_{name}" for name in ("window", "allowance", "stream", "ceiling"))
# Each flag that only modifies others, and those others.
_SERVES = {
    "coarsen_by": ("coarsen",),
    "on": ("covariates",),
    "min_days": ("keep_worn",),
    "day": ("mask_nonwear", "between"),
    **dict.fromkeys(NONWEAR_OPTIONS, ("mask_nonwear",)),
}
_STEPS: dict[str, Callable[[Curves, Any, dict[str, Any]], Curves]] = {
    "between": lambda curves, edges, recipe: curves.between(*edges, day=recipe.get("day")),
    "threshold": lambda curves, x, _: curves.threshold(x),
    "classify": lambda curves, cuts, _: curves.classify(cuts),
    "coarsen": lambda curves, n, recipe: curves.coarsen(n, recipe.get("coarsen_by", "sum")),
    "log1p": lambda curves, *_: log1p(curves),
}


def check_recipe(recipe: dict[str, Any]) -> None:
    """Refuse a flag that would have no effect."""
    present = {*recipe, *recipe.get("steps", {})}
    for name, served in _SERVES.items():
        if name in present and not present & set(served):
            flag, *others = ("--" + each.replace("_", "-") for each in (name, *served))
            raise InputError(f"{flag} needs {' or '.join(others)}; give that too.")


def _shown(before: Curves, after: Curves, console: Console) -> Curves:
    for step in after.steps[max(len(before.steps), 1) :]:
        hidden = f" ({step.cells_masked:,} cells)" if step.cells_masked else ""
        console.step(f"  {step.description}{hidden}")
    return after


def _valid_days(curves: Curves, minutes: float, days: int) -> Curves:
    kept = curves.keep_worn(minutes, days)
    if len(kept) < len(curves):
        lost = curves.subject.nunique() - kept.subject.nunique()
        flags = f"--keep-worn {minutes:g}" + f" with --min-days {days}" * (days > 1)
        warn(
            f"{flags} leaves out {len(curves) - len(kept):,} of {len(curves):,} curves, and "
            f"{lost:,} subjects altogether."
        )
    return kept


def _check_not_done(curves: Curves, name: str, cuts: Any) -> None:
    """Refuse to repeat a fit's classification on values that look like its classes."""
    top, largest = np.size(cuts), np.fmax.reduce(curves.values, axis=None)
    if np.max(cuts) > top and 1 <= largest <= top:
        flag = " ".join([f"--{name}", *(f"{x:g}" for x in np.ravel(cuts))])
        raise InputError(
            f"No value exceeds {top}, but the fit's {flag} would be applied; give --prepared if "
            f"the data are classes already, or {flag} to confirm."
        )


def prepare(
    curves: Curves, recipe: dict[str, Any], console: Console, repeated: Collection[str]
) -> Curves:
    """Mask non-wear, keep valid days, then take the steps; ``repeated`` ones were not typed."""
    if "mask_nonwear" in recipe:
        options = {name.removeprefix("nonwear_"): recipe.get(name) for name in NONWEAR_OPTIONS}
        masked = curves.mask_nonwear(recipe["mask_nonwear"], day=recipe.get("day"), **options)
        curves = _shown(curves, masked, console)
    if "keep_worn" in recipe:
        kept = _valid_days(curves, recipe["keep_worn"], recipe.get("min_days", 1))
        curves = _shown(curves, kept, console)
    for name, value in recipe.get("steps", {}).items():
        if name in ("threshold", "classify") and name in repeated:
            _check_not_done(curves, name, value)
        curves = _shown(curves, _STEPS[name](curves, value, recipe), console)
    return curves
