"""What the models require of `Curves`."""

from typing import Any

import numpy as np

from gmfpca.arguments import check_type
from gmfpca.data.classes import check_ordered
from gmfpca.data.curves import Curves, refuse_cells
from gmfpca.data.preparation import observed_points, unbroadcast
from gmfpca.errors import InputError
from gmfpca.families.record import Family
from gmfpca.limits import MOST_CLASSES, MOST_POINTS
from gmfpca.numerics.groups import row_slices
from gmfpca.numerics.splines import MIN_POINTS
from gmfpca.spelling import either, option


def check_is_curves(curves: Any) -> None:
    """Refuse anything but `Curves`."""
    check_type(curves, "curves", Curves, "gmfpca.Curves, or those of from_frame or read_curves")


def check_grid(curves: Any) -> None:
    """Refuse anything but `Curves` with enough points to smooth."""
    check_is_curves(curves)
    if len(curves.grid) < MIN_POINTS:
        raise InputError(f"The grid has {len(curves.grid)} points; give {MIN_POINTS} or more.")
    if len(curves.grid) > MOST_POINTS:
        raise InputError(
            f"The grid has {len(curves.grid):,} points, beyond the limit of {MOST_POINTS:,}; "
            "coarsen it."
        )


def check_curves(curves: Any) -> None:
    """Refuse curves that no model can be fitted to."""
    check_grid(curves)
    if curves.subject.nunique() < 2:
        raise InputError(
            f"All curves belong to one subject ({curves.subject[0]}); give at least two subjects, "
            "or label each curve as its own subject for a single-level analysis."
        )
    if curves.subject[observed_points(curves.values) > 0].nunique() < 2:
        raise InputError("Fewer than two subjects have an observed value; check for missing data.")


def check_sizes(curves: Curves, family: str, used: str | None = None) -> None:
    """Refuse trials or exposure, other than the one that a family uses."""
    for name in {"trials", "exposure"} - {used}:
        unused = getattr(curves, name)
        # Equal trials, as `coarsen` leaves them, say nothing that another family would miss.
        if unused is not None and (name == "exposure" or np.ptp(unbroadcast(unused)) != 0):
            raise InputError(
                f"The curves have {name}, which {option('family', family)} does not use; "
                f"leave {option(name)} out or choose a family that does."
            )


def sizes_for(curves: Curves, family: Family) -> np.ndarray | None:
    """Return the trials or exposure that a family uses, if any."""
    return getattr(curves, family.size_name) if family.size_name else None


def check_response(curves: Curves, family: Family) -> np.ndarray | None:
    """Refuse values that the family cannot produce; return its trials or exposure, if any."""
    check_ordered(curves.classes, option("family", family.name))
    check_sizes(curves, family.name, family.size_name)
    size = sizes_for(curves, family)
    refuse_cells(
        curves,
        lambda rows: family.invalid(curves.values[rows], 1 if size is None else size[rows]),
        family.support(),
    )
    return size


def count_classes(curves: Curves, family: Family) -> int:
    """Return the number of classes, or 0 for a family without any; refuse an empty class."""
    if not family.has_classes:
        return 0
    names, counts = curves.classes or (), np.zeros(max(MOST_CLASSES, len(curves.classes or ())))
    for rows in row_slices(*curves.values.shape):
        part = curves.values[rows]
        counts += np.bincount(part[part == part].astype(np.intp), minlength=len(counts))
    count = len(names) or int(np.flatnonzero(counts)[-1]) + 1
    for empty in np.flatnonzero(counts[:count] == 0)[:1].tolist():
        remedy = "choose other cuts, or drop that category"
        if not names:
            remedy = (
                f"the classes must be 0 to {count - 1} without a gap. Renumber them, as "
                f"{either('classify()', '--classify')} does, or make a stray code missing"
            )
        raise InputError(
            f"Class {empty}{f' ({names[empty]})' if names else ''} has no cell; {remedy}."
        )
    return count


def check_classes(curves: Curves, count: int, names: tuple[str, ...] | None = None) -> None:
    """Refuse classes that are not a model's; ``count`` is 0 where it has none."""
    if names and curves.classes and names != curves.classes:
        raise InputError(
            f"The curves' classes ({'; '.join(curves.classes)}) are not the fit's "
            f"({'; '.join(names)}); classify them in the same way."
        )
    if count:
        remedy = f"the fit knows the classes 0 to {count - 1}"
        refuse_cells(curves, lambda rows: curves.values[rows] >= count, remedy)


def cell_sizes(curves: Curves, family: Family, rows: np.ndarray) -> Any:
    """Return some curves' trials or exposure; a missing cell that has none is given one."""
    size = sizes_for(curves, family)
    if size is None:
        return 1.0
    return np.where(np.isnan(curves.values[rows]) & ~(size[rows] > 0), 1.0, size[rows])
