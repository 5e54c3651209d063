"""The images and the model that a command reads."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any
from warnings import catch_warnings, simplefilter

import joblib
import numpy as np
from sklearn.datasets import load_digits
from sklearn.utils import Bunch

from .._core.aliases import Shape
from .._core.limits import TooLargeError
from .._core.warnings import FewLevelsWarning
from .._saved import check_format
from ..datasets._images.files import File
from ..datasets._images.header import pillow
from ..datasets._images.loading import images_at, load_files
from ..datasets._images.stacking import Failures
from . import copies
from .outputs import COMPONENTS, NEW_SHEET, SHEET, is_result


def size_for(n_images: int) -> Shape:
    """Keep colour images within about 250 MB, up to 80,000 of them."""
    if n_images <= 1000:
        return 128, 128
    return (64, 64) if n_images <= 20_000 else (32, 32)


def images_in(
    path: Path, skip_damaged: bool, ignored: Path | None = None, **options: Any
) -> Bunch:
    """Load images with these options of `load_files`. Leave out earlier results."""
    pillow()
    failures = Failures(
        skip_damaged,
        " Or add --skip-damaged to orthocp.",
        "cannot go with 8-bit images, or a model made with those",
    )
    options |= {"dtype": np.uint8, "failures": failures, "on_black": True}
    with images_at(path) as files, catch_warnings():
        simplefilter("error", FewLevelsWarning)
        if path.is_dir():
            files = _without_results(path, files, ignored)
        try:
            data = load_files(files, path, **options)
        except FewLevelsWarning as warning:
            raise ValueError(
                f"{warning.problem} Keep them apart from images of 8 bits, and from "
                "a model made with those."
            ) from None
        except TooLargeError as error:
            way_out = "Pass fewer images, or cluster with a smaller --size H W."
            raise TooLargeError(error.problem, way_out) from None
    for name in data.skipped:
        print(f"Skipped {name}")
    return data


def _without_results(root: Path, files: list[File], ignored: Path | None) -> list[File]:
    """Leave out the figures and the copies that earlier runs put among the images."""
    holds_copies = cache(lambda *parts: copies.has_record(root.joinpath(*parts)))

    def is_own(file: File) -> bool:
        *folders, name = file.name.split("/")
        if (
            ignored
            and name == ignored.name
            and (root / file.name).resolve() == ignored.resolve()
        ):
            return True
        figure = name in (SHEET, COMPONENTS) or name.startswith(Path(NEW_SHEET).stem)
        if figure and is_result(root / file.name):
            return True
        return any(holds_copies(*folders[: n + 1]) for n in range(len(folders)))

    return [file for file in files if not is_own(file)]


def own_images(
    path: Path,
    size: Sequence[int] | None,
    skip_damaged: bool = False,
    ignored: Path | None = None,
) -> Bunch:
    """Load a folder on a scale that suits it, in colour unless all of it is grey."""
    shape = tuple(size) if size else size_for
    data = images_in(path, skip_damaged, ignored, size=shape, color=True, scale=None)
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
    except Exception as error:
        # Unpickling can raise anything.
        raise ValueError(f"Cannot open {path} as a model: {error!r}.") from error
    if not hasattr(model, "load_images_options_"):
        raise ValueError(f"{path} was not written by orthocp cluster.")
    check_format(vars(model), "model")
    return model
