"""Curves in a saved file."""

from typing import Any

from gmfpca.data.cells import with_steps
from gmfpca.data.classes import Unordered
from gmfpca.data.curves import Curves
from gmfpca.data.preparation import unbroadcast
from gmfpca.data.preparation.record import Step
from gmfpca.storage.netcdf import Group, read_array
from gmfpca.storage.tables import read_table, store_table


def store_curves(group: Group, curves: Curves) -> dict[str, Any]:
    """Add the curves to a group, and return their entry in the record."""

    def cells(name: str, array: Any) -> Any:
        if array is None:
            return None
        array = array if name == "values" else unbroadcast(array)
        rows = "curve" if len(array) == len(curves) else "every_curve"
        columns = "grid" if array.shape[1] == len(curves.grid) else "every_point"
        return group.array(name, array, rows, columns, compact=True)

    return {
        "grid": group.array("grid", curves.grid, "grid"),
        "time_of_day": curves.time_of_day,
        "classes": curves.classes,
        "unordered": isinstance(curves.classes, Unordered),
        "values": cells("values", curves.values),
        "trials": cells("trials", curves.trials),
        "exposure": cells("exposure", curves.exposure),
        "subject": store_table(group, "subject", curves.subject_columns, "curve"),
        "visit": store_table(group, "visit", curves.visit_columns, "curve"),
        "covariates": store_table(group, "covariates", curves.covariates, "curve"),
        "steps": [list(step) for step in curves.steps],
    }


def read_curves(file: Any, entry: dict[str, Any]) -> Curves:
    """Undo `store_curves`."""
    curves = Curves(
        read_array(file, entry["values"]),
        read_table(file, entry["subject"]),
        read_table(file, entry["visit"]),
        grid=read_array(file, entry["grid"]),
        covariates=read_table(file, entry["covariates"]),
        trials=read_array(file, entry["trials"]),
        exposure=read_array(file, entry["exposure"]),
        time_of_day=entry["time_of_day"],
        classes=Unordered(entry["classes"]) if entry.get("unordered") else entry.get("classes"),
    )
    return with_steps(curves, tuple(Step(*step) for step in entry.get("steps", ())))
