"""The one kind of figure that the experiments need: curves against a parameter."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

MARKERS = "o*s^>Dv<P"


@dataclass(frozen=True)
class Panel:
    """A curve for each column of `curves`, against its index."""

    title: str
    ylabel: str
    curves: pd.DataFrame
    log: bool = True


def save_panels(path: Path, panels: Sequence[Panel], n_columns: int) -> None:
    """Draw the panels in a grid. Curves named "theory ..." are dashed and black."""
    n_rows = -(-len(panels) // n_columns)
    figure = Figure(figsize=(4.2 * n_columns, 3.2 * n_rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        ax = figure.add_subplot(n_rows, n_columns, number)
        for marker, (name, curve) in zip(MARKERS, panel.curves.items(), strict=False):
            theory = {"color": "black", "ls": "--"} if name.startswith("theory") else {}
            ax.plot(curve, marker=marker, markersize=4, lw=1.2, label=name, **theory)
        ax.set(title=panel.title, xlabel=panel.curves.index.name, ylabel=panel.ylabel)
        ax.set_yscale("log" if panel.log else "linear")
        ax.locator_params(axis="x", integer=panel.curves.index.dtype.kind == "i")
        ax.grid(alpha=0.3)
        ax.set_ymargin(0.25)  # room for the legend
        ax.autoscale_view()
        ax.legend(fontsize="small")
    figure.savefig(path, dpi=100)
