"""Reading COIL-100 from a folder or from its zip archive."""

import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils import Bunch

from .._checks.arguments import check_integers
from ._decoding import pillow
from ._files import File, Limits, files_in
from ._pictures import Decoder, Failures, check_output

# Far above the real data: 7,202 files of 128 x 128 pixels, 125 MiB as PNG.
MAX_ARCHIVE_BYTES = 2**30
_LIMITS = Limits(
    "to be COIL-100",
    files=100_000,
    archive_bytes=MAX_ARCHIVE_BYTES,
    file_bytes=2**24,
    pixels=2**20,
)

_NAME = re.compile(r"obj([0-9]{1,6})__([0-9]{1,3})\.(png|ppm)", re.IGNORECASE)

DESCRIPTION = """Columbia Object Image Library (COIL-100).

100 objects on a turntable, photographed every 5 degrees: 7,200 colour images of
128 x 128 pixels. By S. A. Nene, S. K. Nayar and H. Murase, Columbia University,
technical report CUCS-006-96 (1996). Offered for research use.
"""


def load_coil100(
    path: str | PathLike[str],
    *,
    objects: Iterable[int] | None = None,
    color: bool = False,
    dtype: DTypeLike = np.uint8,
) -> Bunch:
    """Load the COIL-100 images of Nene, Nayar and Murase (1996). Needs Pillow.

    Parameters
    ----------
    path : path-like
        The zip archive, or a folder of ``obj<number>__<angle>.png`` or ``.ppm`` files,
        which may lie in subfolders named ``coil-100``. Other files are ignored.
    objects : iterable of int, optional
        The objects to load, numbered 1 to 100. By default all that are there.
    color : bool, default=False
        Keep red, green and blue. Otherwise convert to grey with Pillow's "L".
    dtype : dtype, default=uint8
        Of the images, whose values run from 0 to 255.

    Returns
    -------
    Bunch
        `images` (n_samples, 128, 128) or (n_samples, 128, 128, 3), `target` (the
        object numbers), `angles` (in degrees) and `DESCR`. The samples are sorted by
        object, then angle: shuffle them for cross-validation.
    """
    wanted, dtype = check_selection(objects, color, dtype)
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist. Pass the COIL-100 folder or zip archive, or "
            "download it with fetch_coil100."
        )
    with files_in(path, _LIMITS, lambda name: name.lower() == "coil-100") as files:
        index = _index(files, wanted, path)
        keys = sorted(index)
        images = Decoder(_LIMITS, None, color, Failures()).stack(
            [index[key] for key in keys],
            dtype,
            if_mixed="Replace the odd one.",
            if_large="Choose fewer objects.",
        )
    target, angles = np.array(keys).T.copy()
    return Bunch(images=images, target=target, angles=angles, DESCR=DESCRIPTION)


def check_selection(
    objects: Any, color: Any, dtype: DTypeLike
) -> tuple[set[int] | None, np.dtype[Any]]:
    """Validate the arguments that say what to load, and that Pillow is there."""
    dtype = check_output(color, dtype)
    pillow()
    return None if objects is None else set(check_integers(objects, "objects")), dtype


def _index(
    files: Iterable[File], wanted: set[int] | None, path: Path
) -> dict[tuple[int, int], File]:
    """Map (object, angle) to its file. A PNG is preferred to its original PPM."""
    found: dict[str, dict[tuple[int, int], File]] = {"ppm": {}, "png": {}}
    for file in files:
        match = _NAME.fullmatch(Path(file.name).name)
        if not match or (wanted and int(match[1]) not in wanted):
            continue
        views, key = found[match[3].lower()], (int(match[1]), int(match[2]))
        if key in views:
            raise ValueError(f"{views[key]} and {file} are the same view. Remove one.")
        views[key] = file
    index = found["ppm"] | found["png"]
    if absent := sorted((wanted or set()) - {number for number, _ in index}):
        raise ValueError(
            f"{path} has no images of objects {absent}. COIL-100 numbers them 1 to 100."
        )
    if not index:
        raise ValueError(
            f"{path} has no COIL-100 images, which are named like obj1__0.png. "
            "Check the path."
        )
    return index
