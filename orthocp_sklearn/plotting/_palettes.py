"""The components of a model of colour histograms, as a place beside a palette."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.aliases import Array
from .._core.limits import require_module
from .._steps.color_histograms import ColorHistograms, palette

# The size of the two bands together and the space between them, in pixels.
_HEIGHT = 64
_WIDTH = 96
_SPACE = 4
_KEY = (
    "Each panel is a component, with its fraction of the variance. The small square is "
    "a map of the image. Where it is red, an image with a high score has more of the "
    "colours in the upper band, and less of those in the lower. Where it is blue, the "
    "reverse holds. A wider colour counts for more."
)
# The size of the key's text.
_LETTERS_AN_INCH = 13
_INCHES_A_LINE = 0.17
_LEAST_INCHES = 4


def palette_images(step: ColorHistograms, factors: Sequence[Array]) -> Array:
    """Return an RGBA image of each component, with values from 0 to 1."""
    colour_map = require_module("matplotlib", "matplotlib", "plot").colormaps["RdBu_r"]
    colours = palette(step)
    images = []
    rows, columns = (np.arange(_HEIGHT // 2) * n // (_HEIGHT // 2) for n in step.grid)
    for cells, loadings in zip(factors[0].T, factors[1].T, strict=True):
        image = np.zeros((_HEIGHT + _SPACE, _HEIGHT // 2 + 2 * _SPACE + _WIDTH, 4))
        place = colour_map(0.5 + 0.4 * cells.reshape(step.grid) / np.abs(cells).max())
        top = (len(image) - len(rows)) // 2
        enlarged = place[rows][:, columns]
        image[top : top + len(rows), _SPACE : _SPACE + len(columns)] = enlarged
        image[: _HEIGHT // 2, -_WIDTH:] = _band(colours, loadings)
        image[-_HEIGHT // 2 :, -_WIDTH:] = _band(colours, -loadings)
        images.append(image)
    return np.array(images)


def explain_palettes(figure: Any) -> None:
    """Make room below a figure of palettes, and say there how to read them."""
    width, height = figure.get_size_inches()
    width = max(width, _LEAST_INCHES)
    lines = textwrap.wrap(_KEY, int(_LETTERS_AN_INCH * width))
    figure.set_size_inches(width, height + _INCHES_A_LINE * len(lines))
    figure.supxlabel("\n".join(lines), fontsize=9)


def _band(colours: Array, loadings: Array) -> Array:
    """Return a row of pixels: the colours with positive loadings, strongest first."""
    order = np.argsort(-loadings)
    ends = np.cumsum(np.maximum(loadings[order], 0) ** 2)
    places = np.searchsorted(ends, (np.arange(_WIDTH) + 0.5) / _WIDTH)
    opaque = np.column_stack([colours[order], np.ones(len(order))])
    return np.vstack([opaque, np.zeros(4)])[places]
