"""The one typed form of a table, whichever library held it.

It is a pandas frame with one row of tidy headings. Each column is of one of these:

- a NumPy or nullable pandas type of numbers or truth values, so nulls change no type;
- dates and times, in UTC and without a zone, or durations;
- a categorical of tidy labels that all occur, in which blanks are null. It is ordered
  if the user's column was any categorical, since that fixes the order of the labels.
"""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.limits import require_module
from ..._data.arrays import is_instance
from ..._data.times import in_utc


def pandas() -> Any:
    """Return pandas, or say how to get it."""
    return require_module("pandas", "pandas", "tables")


def tidy(text: Any) -> Any:
    """Drop the spaces around text, and give accents one encoding."""
    if not isinstance(text, str):
        return text
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b")


def heading(name: Any) -> Any:
    """Tidy a column's name. Of several header rows, a lone filled one is the name."""
    if not isinstance(name, tuple):
        return tidy(name)
    filled = [tidy(part) for part in name if not _is_blank(tidy(part))]
    return tuple(filled) if len(filled) > 1 else next(iter(filled), tidy(name[0]))


def _is_blank(name: Any) -> bool:
    return name == "" or str(name).startswith("Unnamed: ")


def typed_table(table: Any, wanted: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Return the typed form without any empty rows, and the names of the header rows.

    `wanted` names the columns that the user asked for, the samples' first. Levels of
    the index that it names become columns. Other columns of lists are dropped.
    """
    pd = pandas()
    index = None
    levels = [None]
    if is_instance(table, "polars", "DataFrame"):
        pairs = [(tidy(column.name), _from_polars(column)) for column in table]
    elif isinstance(table, pd.DataFrame):
        index = table.index
        levels = list(map(tidy, table.columns.names))
        pairs = [(heading(name), column.array) for name, column in table.items()]
        lacking = set(wanted) - {None, *dict(pairs)}
        for level, name in enumerate(map(tidy, index.names)):
            if name in lacking:
                pairs.append((name, index.get_level_values(level).array))
    else:
        raise ValueError(
            f"table must be a pandas or polars DataFrame; got {type(table).__name__}."
        )
    names = pd.Index([name for name, _ in pairs], object, tupleize_cols=False)
    if names.has_duplicates:
        name = names[names.duplicated()][0]
        raise ValueError(f"The table has two columns named {name!r}. Rename one.")
    columns = {}
    for name, values in pairs:
        column = _typed(pd.Series(values, copy=False))
        if column is None and name in wanted:
            raise ValueError(f"Column {name!r} holds lists or the like. Expand it.")
        if column is not None and not (_is_blank(name) and column.isna().all()):
            columns[name] = column.array
    frame = pd.DataFrame(dict(enumerate(columns.values())), index, copy=False)
    frame.columns = pd.Index(list(columns), object, tupleize_cols=False)
    if wanted[0] in frame and frame[wanted[0]].hasnans:
        # An empty row has no sample.
        frame = frame.dropna(how="all")
    if not len(frame):
        raise ValueError("The table has no rows.")
    return frame, levels


def _from_polars(column: Any) -> Any:
    if column.dtype.is_nested():
        return np.fromiter(column.to_list(), object)
    if is_instance(column.dtype, "polars", "Enum"):
        order = column.dtype.categories.to_list()
        return pandas().Categorical(column.to_numpy(), order)
    if column.dtype.is_integer() and "128" in str(column.dtype):
        # NumPy has no such type.
        narrow = column.cast(
            require_module("polars", "polars", "tables").Int64, strict=False
        )
        if narrow.null_count() > column.null_count():
            return np.fromiter(column.to_list(), object)
        column = narrow
    whole = column.dtype.is_integer() or is_instance(column.dtype, "polars", "Boolean")
    if whole and column.null_count():
        filled = column.fill_null(strategy="zero")
        return _nullable(filled.to_numpy(), column.is_null().to_numpy())
    return column.to_numpy()


def _from_arrow(column: Any) -> Any:
    import pyarrow

    values = pyarrow.array(column)
    if pyarrow.types.is_dictionary(values.type):
        return _from_dictionary(getattr(values, "chunks", [values]))
    if pyarrow.types.is_integer(values.type) and values.null_count:
        return _nullable(np.asarray(values.fill_null(0)), np.asarray(values.is_null()))
    return values.to_pandas()


def _from_dictionary(chunks: Sequence[Any]) -> Any:
    """Return a categorical. Arrow itself cannot decode a dictionary of every type."""
    places: dict[Any, int] = {}
    codes = [np.empty(0, int)]
    for chunk in chunks:
        labels = chunk.dictionary.to_pylist()
        own = [
            -1 if pandas().isna(x) else places.setdefault(x, len(places))
            for x in labels
        ]
        indices = chunk.indices.cast("int64").fill_null(-1)
        codes.append(np.array([*own, -1])[np.asarray(indices)])
    return pandas().Categorical.from_codes(np.concatenate(codes), list(places))


def _nullable(values: Any, null: Any) -> Any:
    array = pandas().array(values)
    array[null] = None
    return array


def _typed(column: Any) -> Any:
    """Return a Series of one of the typed form's kinds; or None, if it holds lists."""
    pd = pandas()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(_from_arrow(column))
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(None)
    if column.dtype.kind in "biufcmM":
        return column
    if column.dtype == object and pd.api.types.infer_dtype(column) == "floating":
        return pd.to_numeric(column)
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        codes, found = pd.factorize(column, sort=ordered)
    except TypeError:
        # Its cells cannot be hashed.
        return None
    tidied = [None if label == "" else label for label in map(tidy, found.tolist())]
    merged, labels = pd.factorize(pd.Series([*tidied, None], dtype=object))
    codes = merged[codes]
    if labels.inferred_type in ("boolean", "date", "datetime") and not ordered:
        values = pd.array(in_utc(labels).infer_objects().to_numpy())
        return pd.Series(values.take(codes, allow_fill=True))
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered))
