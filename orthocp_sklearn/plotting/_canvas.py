"""The axes that a plot draws on, and the shapes that they can show as images."""

import re
from collections.abc import Iterable
from itertools import takewhile
from math import ceil
from typing import Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.limits import require_module


def grid_of_axes(
    axes: Any, count: int, n_columns: int, size: tuple[float, float]
) -> Array:
    """Return `count` axes: the caller's, or new ones of `size` inches each."""
    if axes is not None:
        axes = np.ravel(axes)
        if len(axes) < count:
            raise ValueError(f"This plot needs {count} axes; got {len(axes)}.")
        return axes[:count]
    pyplot = require_module("matplotlib.pyplot", "matplotlib", "plot")
    n_rows = ceil(count / n_columns)
    inches = (size[0] * n_columns, size[1] * n_rows)
    figure = pyplot.figure(figsize=inches, layout="constrained")
    return np.array(
        [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(count)]
    )


def is_image_shape(shape: Shape) -> bool:
    """Return whether this is (height, width), with one or three channels or none."""
    return len(shape) == 2 or shape[2:] in ((1,), (3,))


def component_title(model: Any, number: int) -> str:
    """Name a component, with its fraction of the variance."""
    return f"Component {number} ({100 * model.explained_variance_ratio_[number]:.1f}%)"


def sign_colours(values: Array) -> Array:
    """Return blue for each negative value, and red for the others."""
    return np.where(values < 0, "#2166ac", "#b2182b")


def shortened(labels: Iterable[Any], longest: int) -> list[str]:
    """Cut the labels that are too long, and keep what tells them apart.

    The words that all of those begin or end with go first. Then their ends are kept if
    those differ, as lineages' do; or else their beginnings, or the middle parts.
    """
    texts = [f"{x:g}" if isinstance(x, float | np.floating) else str(x) for x in labels]
    if not (long := sorted({text for text in texts if len(text) > longest})):
        return texts
    head = _shared_words(long)
    tail = _shared_words([text[head:][::-1] for text in long])
    # Each cut needs room for its mark.
    room = longest - 2
    ends = [len(text) - tail for text in long]
    for starts in (
        [max(end - room, head) for end in ends],
        [head] * len(long),
        [max(_shared_letters(long, i) - room // 2, head) for i in range(len(long))],
    ):
        cuts = [
            ("…" if i else "") + text[i:j] + ("…" if j < len(text) else "")
            for text, i, end in zip(long, starts, ends, strict=True)
            for j in [min(i + room, end)]
        ]
        if len(set(cuts)) == len(cuts):
            break
    else:
        # No one cut tells the labels apart, so they are numbered.
        cuts = [f"{n}: {cut}"[: longest - 1] + "…" for n, cut in enumerate(cuts, 1)]
    short = dict(zip(long, cuts, strict=True))
    return [short.get(text, text) for text in texts]


def _shared_words(texts: list[str]) -> int:
    """Return the length of the whole words that several texts all begin with."""
    length = _common_length(min(texts), max(texts)) if len(texts) > 1 else 0
    return len(re.sub(r"[^\W_]*\Z", "", texts[0][:length]))


def _shared_letters(ordered: list[str], i: int) -> int:
    """Return the length of the longest beginning that text i shares with another."""
    others = ordered[max(i - 1, 0) : i] + ordered[i + 1 : i + 2]
    return max((_common_length(ordered[i], other) for other in others), default=0)


def _common_length(first: str, second: str) -> int:
    return sum(takewhile(bool, map(str.__eq__, first, second)))


def as_typed(ax: Any, *ticks: Any) -> None:
    """Keep matplotlib from reading the titles of `ax`, or these ticks, as formulas."""
    for text in ax.title, ax.xaxis.label, ax.yaxis.label, *ticks:
        text.set(parse_math=False, usetex=False)


def legend(
    ax: Any,
    handles: list[Any],
    labels: list[str],
    title: Any = None,
    outside: bool = True,
) -> None:
    """Add a legend whose labels are shown as typed, even with $ or a leading _."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if outside else {}
    box = ax.legend(
        handles, ["label"] * len(labels), title=title, frameon=not outside, **place
    )
    box.get_title().set(parse_math=False, usetex=False)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
