"""Reading one's own pictures from a folder or a zip archive."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils import Bunch

from .._algebra import Array
from .._checks.arguments import check_shape
from ._files import Limits, files_in
from ._pictures import check_output, pillow, stack_pictures
from ._recognition import pictures_among

LIMITS = Limits(
    "for load_images",
    files=1_000_000,
    archive_bytes=2**36,
    file_bytes=2**29,
    pixels=120_000_000,
)


def load_images(
    path: str | PathLike[str],
    *,
    size: Sequence[int] | None = None,
    color: bool = False,
    dtype: DTypeLike = np.uint8,
) -> Bunch:
    """Load every picture in a folder and its subfolders, or in a zip archive.

    Needs Pillow. A file's content decides whether it is a picture, and one that cannot
    be read is an error. Hidden files and other kinds of file are passed over. Pictures
    are turned upright by their EXIF tag, and transparent pixels become white. A
    progress bar appears on stderr after two seconds.

    The limits are a million files, 64 GiB an archive, and 512 MiB and 120 million
    pixels a picture.

    Parameters
    ----------
    path : path-like
        The folder or archive.
    size : (height, width), optional
        Stretch every picture to this size. Without it they must all have one size.
    color : bool, default=False
        Keep red, green and blue. Otherwise convert to grey with Pillow's "L".
    dtype : dtype, default=uint8
        Of the images, whose values run from 0 to 255 whatever the file's depth. A float
        type keeps the fractions of 16-bit grey.

    Returns
    -------
    Bunch
        `images` (n_samples, height, width), with a last axis of 3 in colour, and
        `filenames`, from `path` and in natural order. `target_names` are the subfolders
        of the first level, and `target` is each picture's index in them, or -1 if it is
        in none. One folder that wraps all of an archive's subfolders is not a level.
    """
    dtype = check_output(color, dtype)
    if size is not None and len(size := check_shape(size, "size", 2)) > 2:
        raise ValueError(f"size must be (height, width); got {size}.")
    pillow()
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Pass a folder or zip archive.")
    with files_in(path, LIMITS) as files:
        if not (pictures := pictures_among(files, LIMITS)):
            raise ValueError(
                f"{path} has no images among its {len(files)} file(s). Check the path, "
                "and unpack any archives in it."
            )
        images = stack_pictures(
            pictures,
            LIMITS,
            size,
            color,
            dtype,
            if_mixed="Pass size=(height, width) to resize them all.",
            if_large="Pass a smaller size=(height, width).",
        )
    names = [file.name for file in pictures]
    target, target_names = _classes(names, wrapped=not path.is_dir())
    return Bunch(
        images=images,
        filenames=np.array(names),
        target=target,
        target_names=target_names,
    )


def _classes(names: list[str], wrapped: bool) -> tuple[Array, Array]:
    """Number the subfolders of the first level, in the order of the sorted names."""
    folders = [name.split("/")[:-1] for name in names]
    one_top = len({tuple(parts[:1]) for parts in folders}) == 1
    level = int(wrapped and one_top and max(map(len, folders)) > 1)
    numbers: dict[str, int] = {}
    target = [
        numbers.setdefault(parts[level], len(numbers)) if parts[level:] else -1
        for parts in folders
    ]
    return np.array(target), np.array(list(numbers), str)
