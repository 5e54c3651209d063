"""The pictures and the model that a command reads."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.datasets import load_digits
from sklearn.utils import Bunch

from .._linalg import Shape
from .._saved import check_format
from ..datasets._images import load_pictures
from .outputs import COMPONENTS, MODEL, SHEET


def _size_for(n_pictures: int) -> Shape:
    """Keep colour pictures within about 250 MB, up to 80,000 of them."""
    side = 128 if n_pictures <= 1000 else 64 if n_pictures <= 20_000 else 32
    return side, side


def earlier_figures(folder: Path) -> list[Path]:
    """Return the figures that earlier runs may have left among the pictures."""
    models = folder.rglob(MODEL) if folder.is_dir() else ()
    return [model.with_name(name) for model in models for name in (SHEET, COMPONENTS)]


def own_pictures(
    path: Path, ignored: Sequence[Path], size: Shape | None = None
) -> Bunch:
    """Load a folder on a scale that suits it, in colour unless all of it is grey."""
    ignored = [*ignored, *earlier_figures(path)]
    data = load_pictures(path, size or _size_for, True, scale=None, ignored=ignored)
    if all((image == image[..., :1]).all() for image in data.images):
        data.images = np.ascontiguousarray(data.images[..., 0])
    return data


def digits() -> Bunch:
    """Return scikit-learn's digits as if they were files."""
    data = load_digits()
    data.images = np.rint(data.images * (255 / data.images.max())).astype(np.uint8)
    data.filenames = np.array([f"digit {n}" for n in range(len(data.target))])
    data.scale = "depth"
    return data


def saved_model(path: Path) -> Any:
    """Open a model that `orthocp cluster` wrote. That runs any code in the file."""
    if not path.is_file():
        raise ValueError(
            f"{path} is not a file. Pass the model.joblib of orthocp cluster."
        )
    try:
        model = joblib.load(path)
    except Exception as error:  # unpickling can raise anything
        raise ValueError(f"Cannot open {path} as a model: {error!r}.") from error
    if not hasattr(model, "load_images_options_"):
        raise ValueError(f"{path} was not written by orthocp cluster.")
    check_format(vars(model), "model")
    return model
