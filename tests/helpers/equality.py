"""Equality to the bit, of results and whatever they hold."""

import dataclasses
import datetime as dt

import numpy as np
import pandas as pd
import xarray

from gmfpca.data.formulas import FixedDesign
from gmfpca.results.arviz_compat import to_groups


def assert_same(a, b, at="fit"):
    """Compare types, dtypes and bits, walking whatever fields the records have."""
    assert type(a) is type(b), at
    if isinstance(a, FixedDesign):  # the rest is formulaic's, and follows from these
        for name in ("formula", "table", "names", "matrix", "terms", "strata"):
            assert_same(getattr(a, name), getattr(b, name), f"{at}.{name}")
    elif dataclasses.is_dataclass(a):
        for field in dataclasses.fields(a):
            one, other = getattr(a, field.name), getattr(b, field.name)
            if field.name == "idata" and one is not None:
                assert_same(dict(one.attrs), dict(other.attrs), f"{at}.idata.attrs")
                one, other = to_groups(one), to_groups(other)
            assert_same(one, other, f"{at}.{field.name}")
    elif isinstance(a, xarray.Dataset):
        xarray.testing.assert_identical(a, b)
        for name in a.variables:
            assert_same(a[name].to_numpy(), b[name].to_numpy(), f"{at}.{name}")
    elif isinstance(a, pd.DataFrame):
        assert_same(a.axes, b.axes, f"{at}.axes")
        for (name, one), (_, other) in zip(a.items(), b.items(), strict=True):
            assert_same(one, other, f"{at}[{name!r}]")
    elif isinstance(a, pd.MultiIndex):
        assert_same([*a.levels, *a.codes], [*b.levels, *b.codes], at)
    elif isinstance(a, pd.Series | pd.Index):
        assert a.dtype == b.dtype and a.name == b.name, at
        assert_same(a.to_numpy(), b.to_numpy(), at)
        if isinstance(a, pd.Series):
            assert_same(a.index, b.index, f"{at}.index")
        if isinstance(a.dtype, pd.CategoricalDtype):
            assert_same(a.dtype.categories, b.dtype.categories, f"{at}.categories")
    elif isinstance(a, np.ndarray):
        assert (a.dtype, a.shape) == (b.dtype, b.shape), at
        if a.dtype == object:
            assert_same(a.tolist(), b.tolist(), at)
        else:
            assert a.tobytes() == b.tobytes(), at
    elif isinstance(a, dict):
        assert_same(list(a), list(b), at)
        for key in a:
            assert_same(a[key], b[key], f"{at}[{key!r}]")
    elif isinstance(a, list | tuple):
        assert len(a) == len(b), at
        for one, other in zip(a, b, strict=True):
            assert_same(one, other, at)
    elif isinstance(a, dt.datetime) and a is not pd.NaT:
        assert (a.isoformat(), str(a.tzinfo)) == (b.isoformat(), str(b.tzinfo)), at
    else:
        assert repr(a) == repr(b), at
