"""The role of each column of a table: a label, a measurement or a sample's trait."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._core.aliases import Array
from ..._core.text import some
from ..._core.warnings import warn
from .inputs import pandas, tidy
from .labels import NUMBER_LIKE, TRUTHS, ordered_labels, spelling_key


def axes_across(
    frame: Any, ids: list[str], axes: list[str], value: Any, sep: Any, n_headers: int
) -> list[str]:
    """Return the axes that run across the columns of a wide table.

    There can be several with `sep`, or with several header rows.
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
    split = sep is not None or n_headers > 1
    if not absent or (value is None and has_ids and (split or len(absent) == 1)):
        return absent
    columns = some([f"{name!s:.60}" for name in frame])
    way_out = ""
    if not has_ids:
        absent = [name for name in absent if value is not None or name in ids]
        if not set(frame.index.names) & set(axes):
            way_out = f" If the index names the samples, call rename_axis({ids[0]!r})."
        if value is None:
            way_out += _how_to_transpose(frame, ids, axes, sep)
    elif value is None:
        way_out = ' If headings such as IgG1_S hold several axes, pass sep="_".'
    raise ValueError(
        f"The table has no column {' or '.join(map(repr, absent))}. Its columns are "
        f"{columns}. If those are not the file's own headings, read it with sep=, "
        f"skiprows= or encoding= set to suit it.{way_out}"
    )


def _how_to_transpose(frame: Any, ids: list[str], axes: list[str], sep: Any) -> str:
    down = [dim for dim in axes if dim in frame]
    across = [*ids, *(dim for dim in axes if dim not in (down or axes[:1]))]
    columns = [dim for dim in down if dim not in frame.index.names]
    code = f"table = table.set_index({columns}).T" if columns else "table = table.T"
    if across[1:] and not isinstance(frame.columns[0], tuple):
        code += f"; table.index = table.index.str.split({sep or '_'!r}, expand=True)"
    return (
        " If the headings name the samples, transpose it in pandas and leave out sep:\n"
        f"{code}; table.index.names = {across}"
    )


def check_columns(names: list[Any], others: Any) -> list[Any]:
    """Return the measurements that the user lists. They must be among `others`."""
    if unknown := [name for name in names if name not in others]:
        raise ValueError(
            f"columns names {some(unknown)}, which the table lacks, or which "
            "sample or axes name too. List only its measurements."
        )
    if not names or len(set(names)) < len(names):
        raise ValueError("columns must list one or more measurements, once each.")
    return names


def heading_labels(
    frame: Any, names: list[Any], across: list[str], sep: Any, levels: Sequence[Any]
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
            way_out = "Rename it, or list the measurements with columns=."
            if sep and isinstance(name, str) and len(parts) > len(across):
                kept = [n for n in frame if n not in names and sep in str(n)]
                new = "|" if sep != "|" else ";"
                way_out += (
                    f" To split at the last {sep!r}, run this and pass sep={new!r}:"
                    f"\ntable.columns = [c if c in {kept} else {new!r}.join(c.rsplit("
                    f"{sep!r}, {len(across) - 1})) for c in table.columns]"
                )
            raise ValueError(
                f"The heading {name!r} has {len(parts)} part(s), but needs one for "
                f"each of {across}. {way_out}"
            )
        split.append([tidy(part) if tidy(part) != "" else None for part in parts])
    order = across
    if sep is None and len(levels) == len(across):
        # The levels are matched by name, and the rest in order.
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
            keys = pandas().Series([*map(spelling_key, found), None], dtype=object)
            codes = pandas().factorize(keys)[0][codes]
        rows = np.empty(len(labels), int)
        given = np.flatnonzero(codes >= 0)
        rows[samples] = np.arange(len(samples))
        rows[samples[given]] = given
        if np.array_equal(codes[given], codes[rows][samples[given]]):
            traits[name] = _as_coordinate(column.iloc[rows])
    return traits


def _as_coordinate(column: Any) -> Array:
    """Return the values, with NaN for nulls. Numbers too long for floats stay whole."""
    if column.dtype.kind in "mM":
        return column.to_numpy()
    values = column.astype(object).where(column.notna(), np.nan)
    too_long = column.dtype.kind in "iu" and column.hasnans
    too_long = too_long and bool((values.abs() > 2**53).any())
    return (values if too_long else values.infer_objects()).to_numpy()


def measurements_among(
    others: Any, traits: dict[str, Array], n_samples: int
) -> tuple[list[Any], dict[str, Array]]:
    """Split a wide table's columns into its measurements, and traits of the samples."""
    # With about one row a sample, measurements are constant within a sample too.
    repeated = len(others) >= 1.5 * n_samples
    names = []
    kept = {}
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
            f"None of the other columns, {some(list(others))}, holds numbers "
            "to measure."
        )
    return names, kept


def _holds_numbers(column: Any) -> bool:
    """Return whether a column of text has any cell that was meant as a number."""
    if column.dtype.kind in "mM":
        return False
    cells = [str(cell) for cell in column.dropna().unique()]
    if cells and all(spelling_key(cell) in TRUTHS for cell in cells):
        # The user's own categorical names groups.
        return not column.cat.ordered
    with_units = all(
        re.fullmatch(r"[-+]?\d*[.,]?\d+ ?[^\d\s]+", cell) for cell in cells
    )
    return any(map(NUMBER_LIKE.fullmatch, cells)) or (with_units and len(cells) > 1)
