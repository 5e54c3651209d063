"""Reading COIL-100 from a folder or from its zip archive."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils import Bunch

from .._algebra.types import Array
from .._checks.arguments import check_flag, check_integers
from .._checks.limits import require_memory, require_module

# Limits far above the real data: 125 MiB, 7,202 files, 128 x 128 pixels.
MAX_ARCHIVE_BYTES = 2**30
_MAX_MEMBERS = 100_000
_MAX_FILE_BYTES = 2**24
_MAX_SIDE = 1024

_NAME = re.compile(r"obj([0-9]{1,6})__([0-9]{1,3})\.png", re.IGNORECASE)

DESCRIPTION = """Columbia Object Image Library (COIL-100).

100 objects on a turntable, photographed every 5 degrees: 7,200 colour images of
128 x 128 pixels. By S. A. Nene, S. K. Nayar and H. Murase, Columbia University,
technical report CUCS-006-96 (1996). Offered for research use.
"""


@dataclass(frozen=True)
class _File:
    name: str
    size: int
    open: Callable[[], IO[Any]]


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
        The zip archive, the folder of ``obj<number>__<angle>.png`` files, or the
        folder that the archive was unpacked into. Other files are ignored.
    objects : iterable of int, optional
        The objects to load, numbered 1 to 100. By default all that are there.
    color : bool, default=False
        Keep red, green and blue. Otherwise convert to grey with Pillow's "L".
    dtype : dtype, default=uint8
        Of the images, whose values run from 0 to 255. Floats fit faster.

    Returns
    -------
    Bunch
        `images` (n_samples, 128, 128) or (n_samples, 128, 128, 3), `target` (the
        object numbers), `angles` (in degrees) and `DESCR`. The samples are sorted by
        object, then angle: shuffle them for cross-validation.
    """
    wanted, dtype = check_selection(objects, color, dtype)
    path = Path(path).expanduser()
    with _files(path) as files:
        index = _index(files, wanted, path)
        keys = sorted(index)
        first = _decode(index[keys[0]], color)
        require_memory(
            len(keys) * first.size * dtype.itemsize,
            f"Loading {len(keys)} images of shape {first.shape}",
            "Choose fewer objects.",
        )
        images = np.empty((len(keys), *first.shape), dtype)
        for row, key in enumerate(keys):
            image = _decode(index[key], color)
            if image.shape != first.shape:
                raise ValueError(
                    f"{index[key].name} has shape {image.shape}, but "
                    f"{index[keys[0]].name} has {first.shape}. Replace the odd one."
                )
            images[row] = image
    target, angles = np.array(keys).T.copy()
    return Bunch(images=images, target=target, angles=angles, DESCR=DESCRIPTION)


def check_selection(
    objects: Any, color: Any, dtype: DTypeLike
) -> tuple[set[int] | None, np.dtype[Any]]:
    """Validate the arguments that say what to load."""
    check_flag(color, "color")
    dtype = np.dtype(dtype)
    if dtype.kind not in "iuf" or not np.can_cast(np.uint8, dtype):
        raise ValueError(f"dtype must be real and hold 0 to 255; got {dtype}.")
    return None if objects is None else set(check_integers(objects, "objects")), dtype


@contextmanager
def _files(path: Path) -> Iterator[Iterable[_File]]:
    if path.is_dir():
        folders = [path, path / "coil-100"]
        yield (
            _File(str(file), file.stat().st_size, partial(file.open, "rb"))
            for folder in folders
            for file in folder.glob("*")
            if _NAME.fullmatch(file.name)
        )
        return
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist. Pass the COIL-100 folder or zip archive, or "
            "download it with fetch_coil100."
        )
    too_large = ValueError(
        f"{path} is too large to be COIL-100: the limits are {MAX_ARCHIVE_BYTES:,} "
        f"bytes, packed or unpacked, and {_MAX_MEMBERS:,} files. Check the path."
    )
    if path.stat().st_size > MAX_ARCHIVE_BYTES:
        raise too_large
    try:
        archive = zipfile.ZipFile(path)
    except zipfile.BadZipFile as error:
        raise ValueError(
            f"{path} is neither a folder nor a whole zip archive. Download it again."
        ) from error
    with archive:
        members = archive.infolist()
        unpacked = sum(member.file_size for member in members)
        if len(members) > _MAX_MEMBERS or unpacked > MAX_ARCHIVE_BYTES:
            raise too_large
        yield (
            _File(f"{path}/{m.filename}", m.file_size, partial(archive.open, m))
            for m in members
        )


def _index(
    files: Iterable[_File], wanted: set[int] | None, path: Path
) -> dict[tuple[int, int], _File]:
    """Map (object, angle) to its file."""
    index: dict[tuple[int, int], _File] = {}
    for file in files:
        match = _NAME.fullmatch(Path(file.name).name)
        if not match or (wanted and int(match[1]) not in wanted):
            continue
        key = int(match[1]), int(match[2])
        if key in index:
            raise ValueError(
                f"{index[key].name} and {file.name} are the same view. Remove one."
            )
        index[key] = file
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


def _decode(file: _File, color: bool) -> Array:
    pillow = require_module("PIL.Image", "pillow", "images")
    try:
        if file.size > _MAX_FILE_BYTES:
            raise ValueError(f"{file.size:,} bytes is too large for COIL-100")
        with file.open() as stream:
            content = io.BytesIO(stream.read(_MAX_FILE_BYTES))
        with pillow.open(content, formats=["PNG"]) as image:
            if max(image.size) > _MAX_SIDE:  # known from the header alone
                raise ValueError(f"{image.size} pixels is too large for COIL-100")
            if image.mode.startswith(("I", "F")):
                raise ValueError("it has more than 8 bits per pixel")
            return np.asarray(image.convert("RGB" if color else "L"))
    except Exception as error:  # zlib, zipfile and Pillow share no narrower class
        raise ValueError(
            f"Cannot read {file.name}: {error}. Replace or remove it."
        ) from error
