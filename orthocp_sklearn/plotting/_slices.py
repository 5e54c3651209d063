"""The slices of one axis along a panel: their places, their ticks and their shading."""

from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.limits import require_module
from ._canvas import as_typed, shortened

# More ticks with names would overlap.
_MOST_NAMES = 24
# More letters below a plot would take over half of its height.
_LONGEST_TICK = 18
# Matplotlib draws dates from the year 1 to 9999, and a panel needs a margin.
_FIRST_YEAR = 100
_LAST_YEAR = 9900
# Hatching cannot be taken for a band of any colour.
_HATCHED = {
    "facecolor": "none",
    "edgecolor": "0.85",
    "hatch": "///",
    "linewidth": 0,
    "zorder": 0,
}


def places_to_scale(coordinates: Array | None, length: int) -> Array | None:
    """Return the coordinates, if they are distinct numbers or times."""
    if coordinates is None or coordinates.dtype.kind not in "iufmM":
        return None
    if len(np.unique(coordinates)) < length or np.isnan(coordinates).any():
        return None
    if coordinates.dtype.kind == "M":
        years = coordinates.astype("M8[Y]").astype(int) + 1970
        if years.min() < _FIRST_YEAR or years.max() > _LAST_YEAR:
            return None
    days = coordinates.dtype.kind == "m"
    return coordinates / np.timedelta64(1, "D") if days else coordinates


def label_ticks(ax: Any, names: Array | None, x: Array) -> None:
    """Put the names at the places x, or else ticks that suit numbers or dates."""
    if names is not None and len(names) > _MOST_NAMES:
        ax.set(xticks=[], xlabel=f"{ax.get_xlabel()} ({len(names):,} names)")
    elif names is not None:
        texts = shortened(names, _LONGEST_TICK)
        # About 35 letters fit across a panel.
        upright = len(texts) * max(map(len, texts)) > 35
        ax.set_xticks(x, texts, rotation=90 * upright, fontsize="small")
    elif x.dtype.kind == "M":
        dates = require_module("matplotlib.dates", "matplotlib", "plot")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    else:
        ax.locator_params(axis="x", integer=x.dtype.kind != "f", nbins=5)
    as_typed(ax, *(() if names is None else ax.get_xticklabels()))


def shade_slices(ax: Any, x: Array, flags: Array, upright: bool = True) -> None:
    """Shade the flagged places of a panel, each half way to its neighbours."""
    if x.dtype.kind == "M":
        x = require_module("matplotlib.dates", "matplotlib", "plot").date2num(x)
    order = np.argsort(x)
    x = x[order].astype(float)
    flags = flags[order]
    steps = np.diff(x) if len(x) > 1 else np.ones(1)
    edges = np.r_[x[0] - steps[0] / 2, (x[1:] + x[:-1]) / 2, x[-1] + steps[-1] / 2]
    span = ax.axvspan if upright else ax.axhspan
    for first, last in np.flatnonzero(np.diff(np.r_[0, flags, 0])).reshape(-1, 2):
        span(edges[first], edges[last], **_HATCHED, gid="few")


def explain_shading(ax: Any, flags: Array) -> None:
    """Say below a panel what its shading means, if it has any."""
    if flags.any():
        ax.set_xlabel(f"{ax.get_xlabel()}\n(hatched: few samples)")
