"""The columns of a table: their names tidied, and the role that each one has."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.inputs import is_instance
from .._linalg import Array
from .._warnings import warn
from ._table_labels import NUMBER_LIKE, ordered_labels, pandas, spelling_key, tidy

_MOST_NAMED = 8  # columns in a message


def cleaned(table: Any, wanted: list[Any]) -> Any:
    """Return a pandas frame with one row of tidy column names, and no empty rows.

    The levels of the index that are `wanted` become columns.
    """
    pd = pandas()
    if is_instance(table, "polars", "DataFrame"):
        table = pd.DataFrame({column.name: _from_polars(column) for column in table})
    if not isinstance(table, pd.DataFrame):
        raise ValueError(
            f"table must be a pandas or polars DataFrame; got {type(table).__name__}."
        )
    frame = table.copy(deep=False)
    frame.columns = pd.Index(map(heading, table.columns), object, tupleize_cols=False)
    named = [n for n in frame.index.names if n is not None and tidy(n) in wanted]
    for level in named:
        if tidy(level) not in frame:
            frame[tidy(level)] = frame.index.get_level_values(level)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"The table has two columns named {name!r}. Rename one.")
    frame = frame.drop(
        columns=[n for n in frame if _is_blank(n) and frame[n].isna().all()]
    )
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


def heading(name: Any) -> Any:
    """Tidy a column's name. Of several header rows, a lone filled one is the name."""
    if not isinstance(name, tuple):
        return tidy(name)
    filled = [tidy(part) for part in name if not _is_blank(tidy(part))]
    return tuple(filled) if len(filled) > 1 else next(iter(filled), tidy(name[0]))


def _is_blank(name: Any) -> bool:
    return name == "" or str(name).startswith("Unnamed: ")


def _from_polars(column: Any) -> Any:
    if is_instance(column.dtype, "polars", "Enum"):
        return pandas().Categorical(
            column.to_numpy(), column.dtype.categories.to_list()
        )
    return column.to_numpy()


def axes_across(
    frame: Any, ids: list[str], axes: list[str], value: str | None, split: bool
) -> list[str]:
    """Return the axes that run across the columns of a wide table.

    There can be several if the headings are `split`.
    """
    names = [*ids, *axes] if value is None else [*ids, *axes, value]
    if not (ids and axes) or len(set(names)) < len(names):
        raise ValueError(
            f"sample, axes and value must differ, with at least one axis; got {names}."
        )
    absent = [name for name in names if name not in frame]
    if value is None and not absent:
        raise ValueError(
            f"All of {names} are columns. For a long table, name the column of numbers "
            "with value=. For a wide one, add a name for its numeric columns to axes."
        )
    has_ids = not set(ids) & set(absent)
    if not absent or (value is None and has_ids and (split or len(absent) == 1)):
        return absent
    columns = ", ".join(f"{name!r:.60}" for name in frame.columns[:_MOST_NAMED])
    way_out = ""
    if not has_ids:
        absent = [name for name in absent if value is not None or name in ids]
        way_out = f" If the index names the samples, call rename_axis({ids[0]!r})."
    elif value is None:
        way_out = ' If headings such as IgG1_S hold several axes, pass sep="_".'
    raise ValueError(
        f"The table has no column {' or '.join(map(repr, absent))}. Its columns start "
        f"with {columns}. If those are not the file's own headings, read it with sep=, "
        f"skiprows= or encoding= set to suit it.{way_out}"
    )


def check_columns(columns: Any, others: Any) -> list[Any]:
    """Return the measurements that the user lists. They must be among `others`."""
    names = [heading(n) for n in ([columns] if isinstance(columns, str) else columns)]
    if unknown := [name for name in names if name not in others]:
        raise ValueError(
            f"columns names {unknown[:_MOST_NAMED]}, which the table lacks, or which "
            "sample or axes name too. List only its measurements."
        )
    if not names or len(set(names)) < len(names):
        raise ValueError("columns must list one or more measurements, once each.")
    return names


def heading_labels(
    names: Sequence[Any], across: list[str], sep: str | None, levels: Sequence[Any]
) -> dict[str, tuple[Array, Any]]:
    """Return `ordered_labels` of the measurements, for each axis that runs across them.

    `levels` are the names of the header rows, which say which axis each row is.
    """
    split = []
    for name in names:
        parts = name if isinstance(name, tuple) else (name,)
        if sep is not None:
            parts = tuple(piece for part in parts for piece in str(part).split(sep))
        if len(parts) != len(across):
            raise ValueError(
                f"The heading {name!r} has {len(parts)} part(s), but needs one for "
                f"each of {across}. Rename it, or list the measurements with columns=."
            )
        split.append(parts)
    order, levels = across, list(map(tidy, levels))
    if sep is None and len(levels) == len(across):  # by name, and the rest in order
        rest = (dim for dim in across if dim not in levels)
        order = [
            level if level in across and level not in levels[:row] else next(rest)
            for row, level in enumerate(levels)
        ]
    return {
        dim: ordered_labels(pandas().Series(parts), dim, is_axis=True)
        for dim, parts in zip(order, zip(*split, strict=True), strict=True)
    }


def traits_of(others: Any, samples: Array, labels: Any) -> dict[str, Array]:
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


def measurements_among(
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
                "is one, list it with the others in columns=."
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
