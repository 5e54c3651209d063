"""The one kind of figure that the experiments need: curves against a parameter."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

MARKERS = "o*s^>Dv<PX"


@dataclass(frozen=True)
class Panel:
    """A curve for each column of `curves`, against its index."""

    title: str
    ylabel: str
    curves: pd.DataFrame
    log: bool = True


def save_panels(path: Path, panels: Sequence[Panel], n_columns: int) -> None:
    """Draw the panels in a grid, above one legend.

    A name keeps its style in every panel. Those that begin with "theory" or
    "published" are dashed and black.
    """
    n_rows = -(-len(panels) // n_columns)
    figure = Figure(figsize=(4.2 * n_columns, 3.1 * n_rows + 0.6), layout="constrained")
    names = list(dict.fromkeys(name for panel in panels for name in panel.curves))
    lines = {}
    for number, panel in enumerate(panels, 1):
        ax = figure.add_subplot(n_rows, n_columns, number)
        for name, curve in panel.curves.items():
            place = names.index(name)
            style = {"color": f"C{place}", "marker": MARKERS[place], "markersize": 4}
            if name.startswith(("theory", "published")):
                style |= {"color": "black", "linestyle": "--"}
            (lines[name],) = ax.plot(curve, linewidth=1.2, **style)
        ax.set(title=panel.title, xlabel=panel.curves.index.name, ylabel=panel.ylabel)
        if panel.log:
            ax.set_yscale("log")
        else:
            ax.set_ylim(0, 1.05 * panel.curves.max(axis=None))
        ax.locator_params(axis="x", integer=panel.curves.index.dtype.kind == "i")
        ax.grid(alpha=0.3)
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=2 * n_columns
    )
    figure.savefig(path, dpi=100)
