"""Decoding files with Pillow, into one array of upright pictures from 0 to 255."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import prod
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike
from tqdm import tqdm

from .._algebra import Array, Shape
from .._checks.arguments import check_flag
from .._checks.limits import require_memory, require_module
from ._files import File, Limits

# Pillow identifies these too. They are data or video, or need another program to draw.
_NOT_DECODED = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}
_ORIENTATION = 0x0112  # the EXIF tag
_SECONDS_BEFORE_A_BAR = 2


def pillow() -> Any:
    """Return `PIL.Image`, or say how to get it."""
    return require_module("PIL.Image", "pillow", "images")


def check_output(color: Any, dtype: DTypeLike) -> np.dtype[Any]:
    """Validate the arguments that say what form the pictures take."""
    check_flag(color, "color")
    dtype = np.dtype(dtype)
    if dtype.kind not in "iuf" or not np.can_cast(np.uint8, dtype):
        raise ValueError(f"dtype must be real and hold 0 to 255; got {dtype}.")
    return dtype


def with_progress(files: Sequence[File], label: str) -> tqdm:
    """Wrap files in a bar that shows only if they take long."""
    return tqdm(files, label, unit="file", delay=_SECONDS_BEFORE_A_BAR)


def opened(stream: IO[bytes]) -> Any:
    """Read a header. Pillow's warning about size is left to the loaders' limits."""
    Image = pillow()
    Image.init()
    formats = [name for name in Image.ID if name not in _NOT_DECODED]
    with warnings.catch_warnings(
        action="ignore", category=Image.DecompressionBombWarning
    ):
        return Image.open(stream, formats=formats)


@contextmanager
def blaming(file: File) -> Iterator[None]:
    """Name the file in any error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zlib, zipfile and Pillow share no narrower class
        cause = str(error).rstrip(".")
        if isinstance(error, pillow().UnidentifiedImageError):
            cause = "it is damaged, or in a format that Pillow lacks"
        raise ValueError(
            f"Cannot read {file}: {cause}. Convert, replace or remove it."
        ) from error


def check_limits(file: File, limits: Limits, image: Any = None) -> None:
    """Raise if the file is too large, or the picture whose header has been read."""
    pixels = image.width * image.height if image else 0
    for found, limit, unit in [
        (file.size, limits.file_bytes, "bytes"),
        (pixels, limits.pixels, "pixels"),
    ]:
        if found > limit:
            raise ValueError(
                f"{found:,} {unit} is too large {limits.subject} (at most {limit:,})"
            )


def stack_pictures(
    files: Sequence[File],
    limits: Limits,
    size: Shape | None,
    color: bool,
    dtype: np.dtype[Any],
    *,
    if_mixed: str,
    if_large: str,
) -> Array:
    """Decode one file at a time into the result. The last two are the ways out."""

    def allocate(shape: Shape) -> Array:
        shape = (len(files), *shape, *[3] * color)
        n_bytes = prod(shape) * dtype.itemsize
        require_memory(n_bytes, f"Loading images of shape {shape}", if_large)
        return np.empty(shape, dtype)

    images = allocate(size) if size else None
    with with_progress(files, "Loading") as bar:
        for row, file in enumerate(bar):
            with blaming(file):
                picture = _decode(file, limits, size, color)
            images = allocate(picture.shape[:2]) if images is None else images
            if picture.shape[:2] != images.shape[1:3]:
                raise ValueError(
                    f"{file} has shape {picture.shape[:2]}, but {files[0]} has "
                    f"{images.shape[1:3]}. {if_mixed}"
                )
            rounded = picture.dtype.kind == "f" and dtype.kind != "f"
            images[row] = np.rint(picture) if rounded else picture
    assert images is not None
    return images


def _decode(file: File, limits: Limits, size: Shape | None, color: bool) -> Array:
    check_limits(file, limits)
    with file.open() as stream:
        content = io.BytesIO(stream.read(file.size))
    with opened(content) as image:
        check_limits(file, limits, image)
        if size:  # a JPEG decodes far faster at a fraction of its size
            image.draft(None, (3 * max(size),) * 2)
        image.load()
        if image.getexif().get(_ORIENTATION, 1) != 1:
            operations = require_module("PIL.ImageOps", "pillow", "images")
            operations.exif_transpose(image, in_place=True)
        deep = image.mode.startswith(("I", "F"))
        plain = _from_deep_grey(image) if deep else _on_white(image, color)
        if size:
            plain = plain.resize(size[::-1], pillow().Resampling.HAMMING)
        picture = np.asarray(plain)
    return picture[:, :, None] if color and deep else picture


def _on_white(image: Any, color: bool) -> Any:
    if image.has_transparency_data:
        white = pillow().new("RGBA", image.size, "white")
        image = pillow().alpha_composite(white, image.convert("RGBA"))
    elif image.mode not in ("L", "RGB"):
        image = image.convert("RGB")
    return image.convert("RGB" if color else "L")


def _from_deep_grey(image: Any) -> Any:
    """Scale 16 bits, or floats from 0 to 1, to floats from 0 to 255."""
    if image.mode == "I" and image.format == "TIFF":
        raise ValueError("its signed or 32-bit pixels have no fixed scale")
    values, white = np.array(image, np.float32), 1 if image.mode == "F" else 65535
    if not (values.min() >= 0 and values.max() <= white):
        raise ValueError(f"its pixels are not all within 0 to {white}")
    if (key := image.info.get("transparency")) is not None:
        values[values == key] = white
    values /= white / 255
    return pillow().fromarray(values)
