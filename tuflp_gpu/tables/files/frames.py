"""Data frames of pandas or Polars, and dicts of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from tuflp_gpu.errors import InputError
from tuflp_gpu.tables.files.table import Table, cell_text


def read(source: str, frame: Any) -> Table:
    if isinstance(frame, pl.DataFrame):
        named = [(column.name, column) for column in frame.get_columns()]
    elif isinstance(frame, Mapping):
        named = list(frame.items())
    elif hasattr(frame, "index") and hasattr(frame, "items"):
        named = _pandas_columns(frame)
    else:
        raise InputError(f"expected a path or a data frame, not {type(frame).__name__}")
    columns = [_series(values) for _, values in named]
    if len(set(map(len, columns))) > 1:
        raise InputError("its columns differ in length")
    return Table.tidy(source, [cell_text(name) for name, _ in named], columns, header_row=None)


def _pandas_columns(frame: Any) -> list[tuple[Any, Any]]:
    """An index is a column too, unless it only numbers the rows of a table with named columns."""
    index, named = frame.index, list(frame.items())
    numbering = index.names == [None] and index.dtype.kind in "iu"
    if numbering and all(isinstance(name, str) for name, _ in named):
        return named
    return [(name, index.get_level_values(k)) for k, name in enumerate(index.names)] + named


def _series(values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        if values.dtype.is_float():
            return values.fill_nan(None)
        if values.dtype.is_integer() or values.dtype == pl.String:
            return values
        values = values.to_list()
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "iuf":
        return pl.Series(np.asarray(values), nan_to_null=True)
    missing = list(values.isna()) if hasattr(values, "isna") else [False] * len(values)
    texts = [
        None if gone else cell_text(value) for value, gone in zip(values, missing, strict=True)
    ]
    return pl.Series(texts, dtype=pl.String)
