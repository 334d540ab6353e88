"""Readers of wide tables."""

import re
from typing import Any

import numpy as np
import pandas as pd

from gmfpca.data.curves import Curves


def read_table(path: Any) -> pd.DataFrame:
    """Read a CSV file."""
    return pd.read_csv(path)


def curves_from_frame(
    frame: pd.DataFrame, subject: Any, visit: Any = None, *, columns: Any = None, **options: Any
) -> Curves:
    """Build curves from a wide table."""
    if columns is None:
        columns = [name for name in frame.columns if re.fullmatch(r"t\d+", str(name))]
    visits = [] if visit is None else visit if isinstance(visit, list) else [visit]
    return Curves(
        frame[columns].to_numpy(np.float32 if frame.size > 1 << 24 else float),
        frame[subject],
        frame[visits] if visits else None,
        covariates=frame.drop(columns=[subject, *visits, *columns]),
    )


def read_curves(paths: Any, subject: Any = None, visit: Any = None, **options: Any) -> Curves:
    """Read curves from a wide CSV file."""
    return curves_from_frame(read_table(paths), subject, visit, **options)
