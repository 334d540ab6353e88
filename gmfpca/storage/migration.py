"""The record of a file in format 1 or 2, rewritten as the parts of format 3.

Every name here is one that released files hold, so none follows a change in the code.
"""

import re
from typing import Any

_LEVEL_NUMBERS = ("eigenfunctions", "eigenvalues", "initial_eigenvalues", "scores", "score_sd")
_MODEL_ARRAYS = ("design", "score_covariance", "covariance_row", "fixed_roots")


def _part(kind: str, entry: Any) -> list[Any]:
    return ["value", None] if entry is None else [kind, entry]


def _array(entry: Any) -> list[Any]:
    return _part("array", entry and {"kind": "array", "values": entry})


def _level(entry: dict[str, Any]) -> list[Any]:
    held = {key: _part("numbers", entry[key]) for key in _LEVEL_NUMBERS}
    held["retained"] = ["value", entry["retained"]]
    return ["record", "level", held | {"unit_of_curve": _array(entry["unit_of_curve"])}]


def _fit(curves: Any, entry: dict[str, Any]) -> list[Any]:
    """Convert a fit, which had keys of its own. Format 1 lacks those that are read with `get`."""
    model = {key: _array(entry[key]) for key in _MODEL_ARRAYS}
    model["function_covariance"] = _array(entry.get("function_covariance"))
    model["formula_table"] = _part("table", entry["formula_table"])
    values = ("method", "family", "settings", "diagnostics", "noise_variance", "dispersion")
    held = {
        **{key: ["value", entry[key]] for key in values},
        **{key: _part("numbers", entry[key]) for key in ("mean", "visit_effects", "coefficients")},
        "curves": curves,
        "warnings": ["value", {"tuple": entry["warnings"]}],
        "cutpoints": _array(entry.get("cutpoints")),
        "inflation": ["value", entry.get("inflation", 1.0)],
        "levels": ["mapping", [[level["name"], _level(level)] for level in entry["levels"]]],
        "bins": _part("table", entry["bins"]),
        "model": ["record", "fit_model", model],
        "draws": _part("draws", entry["draws"]),
    }
    return ["record", "fit", held]


def _record(folder: str, name: str, held: dict[str, int]) -> list[Any]:
    """Convert a record that was named by its class, as that was called in 0.2.0."""
    tag = ("cox." if folder == "regression.cox" else "") + re.sub(
        r"\B([A-Z])", r"_\1", name
    ).lower()
    tag = "fit_model" if tag == "internals" else tag
    return ["record", tag, {field.lstrip("_"): at for field, at in held.items()}]


def current_parts(record: dict[str, Any], version: int) -> list[Any]:
    """Return the parts of a file of any format so far."""
    if version >= 3:
        return record["parts"]
    if "parts" not in record:
        return [_fit(["curves", record["curves"]], record)]
    changed: dict[str, Any] = {"fit": _fit, "record": _record}
    return [changed[part[0]](*part[1:]) if part[0] in changed else part for part in record["parts"]]
