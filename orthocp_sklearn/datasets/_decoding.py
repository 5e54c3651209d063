"""Decoding one file into an upright image, with Pillow or tifffile."""

import io
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from .._core.aliases import Array, Shape
from .._core.limits import require_module
from ._deep_colour import PREFIX_BYTES, is_deep_colour, read_deep_colour
from ._files import File, Limits

# Pillow identifies these too. They are data or video, or need another program to draw.
_NOT_DECODED = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}
_COMMON = "JPEG", "PNG"
_TIFF_BEGINNINGS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
# TIFF's tags, and values of the last two.
_BITS, _ORIENTATION, _PLANAR, _PHOTOMETRIC, _FORMAT = 258, 274, 284, 262, 339
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB = 0, 1, 2
_UNSIGNED, _SIGNED, _FLOAT = 1, 2, 3
_LUMA = np.array([0.299, 0.587, 0.114])  # Pillow's weights
BLACK, WHITE = 0, 1  # what shows through transparent pixels


@dataclass(frozen=True)
class Header:
    """What is known of an image before it is decoded."""

    pixels: int
    format: str
    deep: bool  # whether a value is anything but 8 unsigned bits
    has_frames: bool


@dataclass(frozen=True)
class DecodedImage:
    """Values as the file has them, and the one that is white if the depth says so."""

    values: Array
    white: float | None


def pillow() -> Any:
    """Return `PIL.Image`, or say how to get it."""
    return require_module("PIL.Image", "pillow", "images")


def check_limits(file: File, limits: Limits, pixels: int = 0) -> None:
    """Raise if the file is too large, or the image in it."""
    for found, limit, unit in [
        (file.size, limits.file_bytes, "bytes"),
        (pixels, limits.pixels, "pixels"),
    ]:
        if found > limit:
            raise ValueError(
                f"{found:,} {unit} is too large {limits.subject} (at most {limit:,})"
            )


def without_size_warning() -> AbstractContextManager[Any]:
    """Leave Pillow's warning about size to the loaders' limits.

    Filters of warnings belong to the whole process, so this is not for worker threads.
    """
    category = pillow().DecompressionBombWarning
    return warnings.catch_warnings(action="ignore", category=category)


def read_header(stream: IO[bytes]) -> Header:
    """Identify an image, or raise."""
    with without_size_warning():
        image = _opened(stream)
    if image is None:
        with _tiff_file(stream) as tiff:
            pixels = tiff.pages.first.imagelength * tiff.pages.first.imagewidth
            return Header(pixels, "TIFF", True, len(tiff.pages) > 1)
    # The further frames of a phone's JPEG are previews and depth maps.
    frames = image.format != "MPO" and getattr(image, "is_animated", False)
    stream.seek(0)
    deep = image.mode.startswith(("I", "F")) or _needs_tifffile(image)
    deep = deep or is_deep_colour(image, stream.read(PREFIX_BYTES))
    return Header(image.width * image.height, image.format, deep, frames)


def decode(
    file: File, limits: Limits, size: Shape | None, color: bool, ground: int = WHITE
) -> DecodedImage:
    """Return the first frame, upright and on the ground. Grey may stay one channel."""
    check_limits(file, limits)
    with file.open() as stream:
        content = io.BytesIO(stream.read(file.size))
    if (image := _opened(content)) is not None:
        check_limits(file, limits, image.width * image.height)
    if image is None or _needs_tifffile(image):
        try:
            return _resized(_from_tifffile(content, color, ground), size)
        except (ImportError, ValueError, NotImplementedError):  # A codec is missing.
            if image is None or not _pillow_will_do(image):
                raise
    if size:  # a JPEG decodes far faster at a fraction of its size
        image.draft(None, (3 * max(size),) * 2)
    tags = dict(getattr(image, "tag_v2", {}))
    deep = is_deep_colour(image, content.getvalue())
    if not (deep and image.format == "PPM"):  # Pillow is slow on those, and not needed
        image.load()
    turn = image.getexif().get(_ORIENTATION, 1)
    if deep:
        values, alpha, white = read_deep_colour(image, content.getvalue())
        if alpha is not None:
            values = values * alpha + ground * white * (1 - alpha)
        return _resized(_upright(values.astype(np.float64), white, turn, color), size)
    if turn != 1:
        operations = require_module("PIL.ImageOps", "pillow", "images")
        operations.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):
        return _resized(_from_deep_grey(image, tags, ground), size)
    plain = _on_ground(image, color, ground)
    if size:
        plain = plain.resize(size[::-1], pillow().Resampling.HAMMING)
    return DecodedImage(np.asarray(plain), 255)


def _opened(stream: IO[bytes]) -> Any:
    """Read a header with Pillow. Return None for a TIFF that it does not know."""
    Image = pillow()
    Image.init()
    # Formats are tried in turn, and some that come early have no signature to check.
    formats = [*_COMMON, *(name for name in Image.ID if name not in _NOT_DECODED)]
    try:
        return Image.open(stream, formats=formats)
    except Image.UnidentifiedImageError:
        stream.seek(0)
        if stream.read(4) in _TIFF_BEGINNINGS:
            return None
        raise


def _tiff_file(stream: IO[bytes]) -> Any:
    stream.seek(0)
    return require_module("tifffile", "tifffile", "images").TiffFile(stream, name="")


def _tag(tags: Any, number: int, default: int) -> int:
    return int(np.ravel(tags.get(number, default))[0])


def _needs_tifffile(image: Any) -> bool:
    """Pillow is sure only of a TIFF of 8 bits, or of unsigned grey of up to 16."""
    if image.format != "TIFF":
        return False
    bits, most = _tag(image.tag_v2, _BITS, 1), 16 if len(image.getbands()) == 1 else 8
    return _tag(image.tag_v2, _FORMAT, _UNSIGNED) != _UNSIGNED or bits > most


def _pillow_will_do(image: Any) -> bool:
    """It is right on interleaved colour, and little-endian signed or float grey."""
    tags = image.tag_v2
    if len(image.getbands()) > 1:
        return _tag(tags, _PLANAR, 1) == 1
    return (
        tags.prefix == b"II"
        and image.mode != "L"
        and _tag(tags, _FORMAT, 1) != _UNSIGNED
    )


def _white(sample_format: int, bits: int) -> float | None:
    if sample_format == _FLOAT:
        return 1
    return 2**bits - 1 if sample_format == _UNSIGNED and bits <= 16 else None


def _from_tifffile(content: IO[bytes], color: bool, ground: int) -> DecodedImage:
    with _tiff_file(content) as tiff:
        page = tiff.pages.first
        if page.photometric not in (_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB):
            raise ValueError("its values are neither grey nor red, green and blue")
        values, turn = page.asarray(), page.tags.valueof(_ORIENTATION, 1)
    if values.dtype.kind == "c" or page.axes not in ("YX", "YXS", "SYX"):
        raise ValueError("it holds a volume or complex numbers, and not an image")
    values = np.atleast_3d(np.moveaxis(values, 0, 2) if page.axes == "SYX" else values)
    white = _white(page.sampleformat, page.bitspersample)
    n_colours = 3 if page.photometric == _RGB else 1
    values, extra = values[..., :n_colours].astype(np.float64), values[..., n_colours:]
    if page.photometric == _WHITE_IS_ZERO:
        values = (white or 0) - values
    if extra.size:  # an alpha channel is multiplied in already (1), or not (2)
        if white is None or page.extrasamples not in ((1,), (2,)):
            raise ValueError("it has channels besides its colours and their opacity")
        alpha = extra / white
        values = values if page.extrasamples == (1,) else values * alpha
        values = values + ground * white * (1 - alpha)
    return _upright(values, white, turn, color)


def _upright(
    values: Array, white: float | None, turn: int, color: bool
) -> DecodedImage:
    """Turn (height, width, 1 or 3) values by their EXIF orientation."""
    if turn > 4:
        values = values.swapaxes(0, 1)
    values = values[
        :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1
    ]
    if values.shape[2] == 1:
        return DecodedImage(values[..., 0], white)
    return DecodedImage(values if color else values @ _LUMA, white)


def _on_ground(image: Any, color: bool, ground: int) -> Any:
    if image.has_transparency_data:
        behind = pillow().new("RGBA", image.size, (255 * ground,) * 3 + (255,))
        image = pillow().alpha_composite(behind, image.convert("RGBA"))
    elif image.mode not in ("L", "RGB"):
        image = image.convert("RGB")
    return image.convert("RGB" if color else "L")


def _from_deep_grey(image: Any, tags: dict[int, Any], ground: int) -> DecodedImage:
    values = np.array(image, np.float64)
    usual = _FLOAT if image.mode == "F" else _UNSIGNED
    white = _white(_tag(tags, _FORMAT, usual), _tag(tags, _BITS, 16))
    if _tag(tags, _PHOTOMETRIC, _BLACK_IS_ZERO) == _WHITE_IS_ZERO:
        values = (white or 0) - values
    if (key := image.info.get("transparency")) is not None:
        values[values == key] = ground * (white or 0)
    return DecodedImage(values, white)


def _resized(decoded: DecodedImage, size: Shape | None) -> DecodedImage:
    values, white = decoded.values, decoded.white
    if not np.isfinite(values).all():
        raise ValueError("some of its pixels are NaN or infinite")
    least, greatest = values.min(), values.max()
    if white and not 0 <= least <= greatest <= white:
        white = None
    if size:
        Image, channels = pillow(), np.moveaxis(np.atleast_3d(values - least), 2, 0)
        small = [
            Image.fromarray(channel.astype(np.float32)).resize(
                size[::-1], Image.Resampling.HAMMING
            )
            for channel in channels
        ]
        values = np.dstack(small).reshape(*size, *values.shape[2:]) + np.float64(least)
        values = values.clip(least, greatest)
    return DecodedImage(values, white)
