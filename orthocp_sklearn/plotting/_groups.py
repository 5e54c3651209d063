"""Dots for the samples, coloured by group."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from .._core.aliases import Array
from .._core.text import in_natural_order
from .._data.inputs import Input
from .._data.per_sample import group_labels
from ._canvas import as_typed, legend, shortened

# With more groups than this, numbers get a colour bar.
_MOST_GROUPS = 20
# The letters of a name in the legend, beside a panel that must keep its room.
_LONGEST_NAME = 24
# There are seven markers against ten colours, so no two groups look alike.
MARKERS = "os^DvPX"


class Groups(NamedTuple):
    """A title, and numbers for a colour bar, or the rows of each group, or neither."""

    title: Any = None
    values: Array | None = None
    members: dict[str, Array] | None = None

    def scatter(self, ax: Any, x: Array, y: Array, **style: Any) -> list[Any]:
        """Draw a dot for each sample, and return what `explain` needs."""
        if self.members is None:
            if self.values is not None:
                # A sample with no number is grey.
                unknown = np.isnan(self.values)
                if unknown.any():
                    ax.scatter(x[unknown], y[unknown], color="0.7", **style)
            return [ax.scatter(x, y, c=self.values, **style)]
        return [
            ax.scatter(x[rows], y[rows], marker=marker, **style)
            for rows, marker in zip(self.members.values(), cycle(MARKERS))
        ]

    def explain(self, dots: list[Any], corner: Any, axes: Array) -> None:
        """Put a legend beside the panel `corner`, or a colour bar beside `axes`."""
        if self.members is not None:
            names = shortened(list(self.members), _LONGEST_NAME)
            legend(corner, dots, names, self.title)
        elif self.values is not None:
            as_typed(corner.figure.colorbar(dots[0], ax=axes, label=self.title).ax)


def groups_of(groups: Any, X: Input, n_samples: int) -> Groups:
    """Read the user's `groups`, of the samples of X."""
    if groups is None:
        return Groups()
    groups, values = group_labels(groups, X, n_samples)
    title = groups.title
    if values.dtype.kind in "iuf" and len(np.unique(values)) > _MOST_GROUPS:
        return Groups(title, values)
    texts = np.array([str(value) for value in values])
    names = [str(name) for name in groups.categories if str(name) in texts]
    names += in_natural_order(set(texts.tolist()) - set(names))
    return Groups(title, None, {name: np.flatnonzero(texts == name) for name in names})
