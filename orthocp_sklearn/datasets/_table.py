"""From a long or wide table to a labelled tensor."""

import re
from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from .._data.inputs import is_instance
from .._limits import require_memory, require_module
from .._linalg import Array
from .._warnings import warn
from ._table_labels import (
    NUMBER_LIKE,
    as_numbers,
    ordered_labels,
    pandas,
    spelling_key,
    tidy,
)

_MOST_NAMED = 8  # columns in a message
_BYTES_AN_ENTRY = 17  # a flag, a float, and its copy in the order of the dims


def from_table(
    table: Any,
    *,
    sample: str,
    axes: Sequence[str],
    value: str | None = None,
    aggregate: Any = None,
) -> Any:
    """Turn a table into a tensor, with the samples first and then `axes`.

    Needs the `tables` extra. An entry that has no row is a gap, NaN. Labels keep the
    order of a categorical, and otherwise sort naturally: "week 4" before "week 12".
    So do the columns of a wide table. Spaces around labels and empty rows are dropped.

    Parameters
    ----------
    table : pandas or polars DataFrame
    sample : str
        The column that names the samples.
    axes : sequence of str
        The columns that label the other axes. Without `value`, exactly one of these
        names is not a column, and the remaining numeric columns form that axis.
    value : str, optional
        The column of a long table, in which each row is one entry.
    aggregate : str or callable, optional
        How to combine repeated entries, such as "mean". Otherwise they are an error.

    Returns
    -------
    xarray.DataArray with the dims ``(sample, *axes)``
        Other columns that are the same in all the rows of each sample, such as its
        group, become coordinates of the samples. In a wide table, a numeric one does so
        only if it differs between samples and the rows number 1.5 times the samples.

    Examples
    --------
    >>> import pandas as pd
    >>> rows = [("Al", "W12", 1), ("Al", "W4", 2), ("Bo", "W4", 3)]
    >>> table = pd.DataFrame(rows, columns=["person", "visit", "iron"])
    >>> X = from_table(table, sample="person", axes=["test", "visit"])
    >>> X.visit.values.tolist(), X.values.tolist()
    (['W4', 'W12'], [[[2.0, 1.0]], [[3.0, nan]]])
    """
    xarray = require_module("xarray", "xarray", "tables")
    dims = [tidy(dim) for dim in (sample, *([axes] if isinstance(axes, str) else axes))]
    sample, value = dims[0], tidy(value)
    frame = _cleaned(table, [*dims, value])
    across = _check_names(frame, dims, value)
    keys = [dim for dim in dims if dim != across]
    codes, labels = {}, {}
    for dim in keys:
        codes[dim], labels[dim] = ordered_labels(frame[dim], dim, dim != sample)

    others = frame.drop(columns=keys if value is None else [*keys, value])
    traits = _traits(others, codes[sample], labels[sample])
    if across is None:
        values = as_numbers(frame[value], str(value))[:, None]
    else:
        names, traits = _features(others, traits, len(labels[sample]))
        places, labels[across] = ordered_labels(pandas().Series(names), across, True)
        if len(labels[across]) < len(names):
            raise ValueError(
                f"Two of the columns for {across!r} have the same label. Rename one."
            )
        values = np.column_stack(
            [as_numbers(others[names[i]], names[i]) for i in np.argsort(places)]
        )

    tensor = _scattered(values, codes, labels, aggregate)
    tensor = (
        tensor[..., 0]
        if across is None
        else np.moveaxis(tensor, -1, dims.index(across))
    )
    coords = {dim: labels[dim].rename(dim) for dim in dims}
    coords |= {
        name: (sample, column) for name, column in traits.items() if name not in dims
    }
    return xarray.DataArray(np.ascontiguousarray(tensor), coords, dims, name=value)


def _cleaned(table: Any, wanted: list[Any]) -> Any:
    """Return a pandas frame with tidy column names, and no empty rows."""
    pd = pandas()
    if is_instance(table, "polars", "DataFrame"):
        table = pd.DataFrame({column.name: _from_polars(column) for column in table})
    if not isinstance(table, pd.DataFrame) or table.columns.nlevels > 1:
        raise ValueError(
            "table must be a pandas or polars DataFrame with one row of column names; "
            f"got {type(table).__name__}."
        )
    levels = [
        n for n in table.index.names if n is not None and n in wanted and n not in table
    ]
    frame = (table.reset_index(levels) if levels else table).rename(columns=tidy)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"The table has two columns named {name!r}. Rename one.")
    nameless = [n for n in frame if n == "" or str(n).startswith("Unnamed: ")]
    frame = frame.drop(columns=[n for n in nameless if frame[n].isna().all()])
    if wanted[0] in frame:  # only a row without a sample can be empty
        blank = [x for x in frame[wanted[0]].unique() if pd.isna(x) or tidy(x) == ""]
        if blank:
            suspects = frame[wanted[0]].isin(blank).to_numpy()
            cells = frame[suspects].astype(object).map(tidy)
            kept = ~suspects
            kept[suspects] = (cells.notna() & ~cells.isin([""])).any(axis=1)
            frame = frame[kept]
    if not len(frame):
        raise ValueError("The table has no rows.")
    return frame


def _from_polars(column: Any) -> Any:
    if is_instance(column.dtype, "polars", "Enum"):
        return pandas().Categorical(
            column.to_numpy(), column.dtype.categories.to_list()
        )
    return column.to_numpy()


def _check_names(frame: Any, dims: list[str], value: str | None) -> str | None:
    """Return the axis that runs across the columns of a wide table."""
    names = dims if value is None else [*dims, value]
    if len(dims) < 2 or len(set(names)) < len(names):
        raise ValueError(
            f"sample, axes and value must differ, with at least one axis; got {names}."
        )
    absent = [name for name in names if name not in frame]
    n_expected = 1 if value is None else 0
    if dims[0] not in absent and len(absent) == n_expected:
        return absent[0] if absent else None
    if not absent:
        raise ValueError(
            f"All of {dims} are columns. For a long table, name the column of numbers "
            "with value=. For a wide one, add a name for its numeric columns to axes."
        )
    columns = ", ".join(f"{name!r:.60}" for name in frame.columns[:_MOST_NAMED])
    raise ValueError(
        f"The table has no column {' or '.join(map(repr, absent))}. Its columns start "
        f"with {columns}. If those are not the file's own headings, read it with sep=, "
        "skiprows= or encoding= set to suit it."
    )


def _traits(others: Any, samples: Array, labels: Any) -> dict[str, Array]:
    """Return a value for each sample, of the columns that never vary within one.

    Such a column may be filled in on only some of a sample's rows.
    """
    traits = {}
    for name, column in others.items():
        codes, found = pandas().factorize(column)
        if column.dtype.kind == "O":
            keys = [spelling_key(x) if tidy(x) != "" else None for x in found]
            codes = pandas().factorize(pandas().Series([*keys, None], dtype=object))[0][
                codes
            ]
        rows, given = np.empty(len(labels), int), np.flatnonzero(codes >= 0)
        rows[samples] = np.arange(len(samples))
        rows[samples[given]] = given
        if np.array_equal(codes[given], codes[rows][samples[given]]):
            traits[name] = np.asarray(column.iloc[rows].map(tidy))
    return traits


def _features(
    others: Any, traits: dict[str, Array], n_samples: int
) -> tuple[list[Any], dict[str, Array]]:
    """Split a wide table's columns into its measurements, and traits of the samples."""
    repeated = len(others) >= 1.5 * n_samples  # or a measurement could be constant too
    names, kept = [], {}
    for name, column in others.items():
        numeric = column.dtype.kind in "biuf" or _holds_numbers(column)
        if name in traits and not numeric:
            kept[name] = traits[name]
        elif name in traits and repeated and column.nunique() > 1:
            kept[name] = traits[name]
            warn(
                f"Column {name!r} is the same in all the rows of each sample, so it is "
                "taken as a coordinate of the samples and not as a measurement. If it "
                "is one, melt the table and pass value=."
            )
        elif numeric and str(name).startswith("Unnamed: "):
            raise ValueError(
                f"Column {name!r} has numbers but no heading, as a saved index does. "
                "Drop it, or read the file with index_col=0."
            )
        elif numeric:
            names.append(name)
    if not names:
        raise ValueError(
            f"None of the other columns, {list(others)[:_MOST_NAMED]}, holds numbers "
            "to measure."
        )
    return names, kept


def _holds_numbers(column: Any) -> bool:
    """Return whether a column of text has any cell that was meant as a number."""
    if column.dtype.kind in "mM":
        return False
    cells = [str(cell).strip() for cell in column.dropna().unique()]
    with_units = all(
        re.fullmatch(r"[-+]?\d*[.,]?\d+ ?[^\d\s]+", cell) for cell in cells
    )
    return any(map(NUMBER_LIKE.fullmatch, cells)) or (with_units and len(cells) > 1)


def _scattered(
    values: Array, codes: dict[str, Array], labels: dict[str, Any], aggregate: Any
) -> Array:
    """Put each row of `values` at its codes. Their columns become the last axis."""
    shape = [len(labels[dim]) for dim in codes]
    lengths = ", ".join(f"{len(found):,} of {dim!r}" for dim, found in labels.items())
    require_memory(
        _BYTES_AN_ENTRY * prod(shape) * values.shape[1],
        f"A tensor of every combination of the labels ({lengths})",
        "Check that each of these columns has labels that many rows share.",
    )
    places = np.ravel_multi_index(tuple(codes.values()), shape)
    filled = np.zeros(prod(shape), bool)
    filled[places] = True
    if np.count_nonzero(filled) < len(places) and aggregate is None:
        row = pandas().Series(places).duplicated().argmax()
        entry = ", ".join(f"{dim}={labels[dim][codes[dim][row]]}" for dim in codes)
        raise ValueError(
            f"The entry at {entry} is in more than one row. Add the column that tells "
            'them apart to axes, or combine them with aggregate="mean", for example.'
        )
    if aggregate is not None:
        groups = pandas().DataFrame(values).groupby(places)
        try:
            combined = groups.agg(aggregate).where(groups.count() > 0)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f'aggregate must combine numbers, as "mean" does; got {aggregate!r}.'
            ) from error
        places, values = combined.index.to_numpy(), combined.to_numpy(np.float64)
    tensor = np.full((len(filled), values.shape[1]), np.nan)
    tensor[places] = values
    return tensor.reshape(*shape, -1)
