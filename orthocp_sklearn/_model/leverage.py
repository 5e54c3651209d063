"""The warning for a component that one sample holds."""

import numpy as np

from .._core.aliases import Array
from .._core.text import some
from .._core.warnings import warn_once
from .._data.inputs import Input
from .model import Model

# A fraction of a component's sum of squares. In clean studies no strong component is
# over 0.6, and in abundances without logarithms the worst is over 0.77.
_NEARLY_ALL = 0.75
# At a high rank, an ordinary person's quirks can have a component to themselves. That
# matters only if it holds so many times the sum of squares of a whole other sample.
_TIMES_ANOTHER = 10
# Among fewer samples, one can hold most of a component by chance.
_FEWEST_SAMPLES = 10


def warn_if_one_sample_holds(X: Input, model: Model, Z: Array, copies: Array) -> None:
    """Z holds the training scores, times the roots of the samples' `copies`."""
    if np.count_nonzero(copies) < _FEWEST_SAMPLES:
        return
    squares = Z**2
    # A sample that stands for several is not one sample.
    of_one = squares / np.maximum(copies, 1)[:, None]
    largest = of_one.max(axis=0)
    held = largest > _NEARLY_ALL * squares.sum(axis=0)
    of_another = model.total_variance - largest[held].sum() / copies.sum()
    held &= largest > _TIMES_ANOTHER * of_another
    if not held.any():
        return
    rows = np.unique(of_one.argmax(axis=0)[held])
    warn_once(
        f"One sample holds nearly all of each of the components "
        f"{np.flatnonzero(held).tolist()}, which then say little of the others. Check "
        f"the samples {some(X.names_of(rows))} for wild values, such as a code for "
        "'missing'. To treat outliers as missing, put MaskOutliers() before the model. "
        "If the values span orders of magnitude, take logarithms.",
        UserWarning,
    )
