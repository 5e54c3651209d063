"""From a long or wide table to a labelled tensor."""

from collections.abc import Sequence
from math import nan, prod
from numbers import Real
from typing import Any

import numpy as np

from ..._core.aliases import Array
from ..._core.limits import require_memory, require_module
from ..._core.warnings import warn
from .columns import (
    axes_across,
    check_columns,
    heading_labels,
    measurements_among,
    traits_of,
)
from .inputs import heading, pandas, tidy, typed_table
from .labels import as_numbers, ordered_labels

# An entry takes a flag, a float, and the float's copy in the order of the dims.
_BYTES_AN_ENTRY = 17
# The fraction of an axis's labels that a sample has on average. Studies with planned
# visits have over a third, even with many dropouts.
_LEAST_SHARED = 0.25


def from_table(
    table: Any,
    *,
    sample: str | Sequence[str],
    axes: Sequence[str],
    value: str | None = None,
    aggregate: Any = None,
    columns: Sequence[Any] | None = None,
    sep: str | None = None,
    fill_value: float = nan,
) -> Any:
    """Turn a table into a tensor, with the samples first and then `axes`.

    Needs the `tables` extra. Labels keep the order of a categorical, and otherwise sort
    naturally: "week 4" before "week 12". So do the samples, and the columns of a wide
    table. Spaces around labels and empty rows are dropped. Zoned times become UTC.

    Parameters
    ----------
    table : pandas or polars DataFrame
    sample : str, or list of str
        The column or the index that names the samples. Several that do so together,
        such as "site" and "id", give a MultiIndex on the dim "site_id".
    axes : sequence of str
        The columns that label the other axes. In a wide table, a name that is not a
        column stands for the axis that runs across the measurements. There can be
        several with `sep`, or one for each of several header rows.
    value : str, optional
        The column of a long table, in which each row is one entry.
    aggregate : str or callable, optional
        How to combine repeated entries, such as "mean". Otherwise they are an error.
    columns : sequence, optional
        The measurements of a wide table. Without it, every numeric column is taken
        for one, even a running number.
    sep : str, optional
        Split headings such as "IgG1_S" at this text, over those names in `axes` that
        are not columns, in order. A combination that has no column is missing.
    fill_value : float, default=nan
        What an absent row means: by default missing values, and for counts 0. An empty
        cell in a row that is there is always missing. A visit with no rows at all gets
        this value too. A label with no rows is not in the tensor, so give a later batch
        the labels of the first with ``reindex(..., fill_value=0)``.

    Returns
    -------
    xarray.DataArray with the dims ``(sample, *axes)``
        Other columns that are the same in all the rows of each sample, such as its
        group, become coordinates of the samples. The rest are dropped. In a wide table
        without `columns`, a numeric one is a coordinate only if it differs between
        samples and the rows number 1.5 times the samples.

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
    ids = _names(sample)
    axes = _names(axes)
    value = tidy(value)
    _check_options(value, columns, sep, fill_value)
    listed = [] if columns is None else list(map(heading, _names(columns)))
    frame, levels = typed_table(table, [*ids, *axes, value, *listed])
    across = axes_across(frame, ids, axes, value, sep, len(levels))
    down = [dim for dim in axes if dim not in across]
    sample = ids[0] if len(ids) == 1 else "_".join(map(str, ids))
    codes = {}
    labels = {}
    codes[sample], labels[sample] = _sample_labels(frame, ids)
    for dim in down:
        codes[dim], labels[dim] = ordered_labels(frame[dim], dim, is_axis=True)

    others = frame.drop(columns=[*ids, *down])
    names = [] if value is None else [value]
    names = names if columns is None else check_columns(listed, others)
    traits = traits_of(others.drop(columns=names), codes[sample], labels[sample])
    if not names:
        names, traits = measurements_among(others, traits, len(labels[sample]))
    headings = heading_labels(frame, names, across, sep, levels) if across else {}
    labels |= {dim: found for dim, (_, found) in headings.items()}
    lengths = ", ".join(f"{len(found):,} of {dim!r}" for dim, found in labels.items())
    require_memory(
        _BYTES_AN_ENTRY * prod(map(len, labels.values())),
        f"A tensor of every combination of the labels ({lengths})",
        "Check that each of these columns has labels that many rows share.",
    )

    values, absent_row = _rows(others, names, headings, fill_value)
    values, places, filled = _combined(values, codes, labels, aggregate)
    if np.isnan(fill_value):
        _check_shared(filled, list(codes))
    tensor = np.full((filled.size, len(absent_row)), absent_row)
    tensor[places] = values
    dims = [sample, *axes]
    tensor = tensor.reshape([len(found) for found in labels.values()])
    tensor = np.ascontiguousarray(tensor.transpose([*map(list(labels).index, dims)]))

    index = labels[sample]
    coords = {sample: index if len(ids) > 1 else index.rename(sample)}
    coords |= {dim: labels[dim].rename(dim) for dim in axes}
    coords |= {n: (sample, column) for n, column in traits.items() if n not in dims}
    return xarray.DataArray(tensor, coords, dims, name=value)


def _names(given: Any) -> list[Any]:
    many = np.iterable(given) and not isinstance(given, str)
    return list(map(tidy, given if many else [given]))


def _check_options(value: Any, columns: Any, sep: Any, fill_value: Any) -> None:
    if value is not None and not (columns is None and sep is None):
        raise ValueError(
            "value is for a long table, and columns and sep are for a wide one. Leave "
            "out those that do not suit yours."
        )
    if not (columns is None or np.iterable(columns)):
        raise ValueError(f"columns must be a list of column names; got {columns!r}.")
    if not (sep is None or (isinstance(sep, str) and sep)):
        raise ValueError(f'sep must be some text, such as "_"; got {sep!r}.')
    if not isinstance(fill_value, Real) or np.isinf(float(fill_value)):
        raise ValueError(f"fill_value must be a number, or NaN; got {fill_value!r}.")


def _rows(
    frame: Any, names: list[Any], headings: dict[str, tuple[Array, Any]], fill: float
) -> tuple[Array, Array]:
    """Return the numbers in each row, and what stands for a row that is absent.

    A row has a place for each combination of the headings' labels. One that no column
    has is a missing value.
    """
    if not headings:
        return as_numbers(frame[names[0]], names[0])[:, None], np.full(1, fill, float)
    shape = [len(labels) for _, labels in headings.values()]
    places = np.ravel_multi_index([codes for codes, _ in headings.values()], shape)
    if len(set(places)) < len(names):
        dims = " and ".join(map(repr, headings))
        raise ValueError(
            f"Two of the columns for {dims} have the same label. Rename one."
        )
    values = np.full((len(frame), prod(shape)), np.nan, order="F")
    absent_row = np.full(prod(shape), np.nan)
    for name, place in zip(names, places, strict=True):
        values[:, place] = as_numbers(frame[name], name)
        absent_row[place] = fill
    return values, absent_row


def _sample_labels(frame: Any, ids: list[str]) -> tuple[Array, Any]:
    """Return each row's sample, and the samples' names: from one column, or several."""
    pd = pandas()
    each = [ordered_labels(frame[name], name, False) for name in ids]
    if len(each) == 1:
        return each[0]
    samples = each[0][0]
    for codes, labels in each[1:]:
        samples = pd.factorize(samples * len(labels) + codes, sort=True)[0]
    rows = np.empty(samples.max() + 1, int)
    rows[samples] = np.arange(len(samples))
    names = [labels[codes[rows]] for codes, labels in each]
    return samples, pd.MultiIndex.from_arrays(names, names=ids)


def _combined(
    values: Array, codes: dict[str, Array], labels: dict[str, Any], aggregate: Any
) -> tuple[Array, Array, Array]:
    """Return the rows of `values` without repeats, and their flat places by `codes`.

    The third array flags those places among all the combinations of the labels.
    """
    shape = [len(labels[dim]) for dim in codes]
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
        places = combined.index.to_numpy()
        values = combined.to_numpy(np.float64)
    return values, places, filled.reshape(shape)


def _check_shared(filled: Array, dims: list[str]) -> None:
    """Warn of an axis whose labels few samples share, as with the days of visits."""
    for axis, dim in enumerate(dims[1:], 1):
        others = tuple(other for other in range(1, len(dims)) if other != axis)
        if (fraction := filled.any(axis=others).mean()) < _LEAST_SHARED:
            warn(
                f"A sample has only {fraction:.0%} of the {filled.shape[axis]:,} "
                f"labels of {dim!r} on average, so most values are missing, and it "
                "will fit badly. If they are times, put "
                f"SmoothAxes(({dim!r},), points=25) before the model, which brings "
                "every sample to the same times. Or bin them first, as with "
                f"table[{dim!r}] = pandas.cut(table[{dim!r}], 4), and pass "
                'aggregate="mean". If an absent row is a count of zero, pass '
                "fill_value=0."
            )
