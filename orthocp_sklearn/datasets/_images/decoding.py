"""Decoding one file into an upright image, with Pillow or tifffile."""

import io
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..._core.aliases import Array, Shape
from ..._core.limits import require_module
from .deep_colour import read_deep_colour
from .files import File, Limits
from .fits import read_fits
from .header import (
    BITS,
    BLACK_IS_ZERO,
    FLOAT,
    FORMAT,
    ORIENTATION,
    PHOTOMETRIC,
    PLANAR,
    RGB,
    UNSIGNED,
    WHITE_IS_ZERO,
    Header,
    identify,
    pillow,
    tag,
    tiff_file,
)

# Pillow's weights of red, green and blue.
_LUMA = np.array([0.299, 0.587, 0.114])
# What shows through transparent pixels.
BLACK = 0
WHITE = 1


@dataclass(frozen=True)
class DecodedImage:
    """Values as the file has them, and the one that is white if the depth says so."""

    values: Array
    white: float | None
    # The least and the greatest value, but for single pixels. It is for deep images.
    bulk: tuple[float, float] | None = None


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
        return identify(stream)[1]


def decode(
    file: File, limits: Limits, size: Shape | None, color: bool, ground: int = WHITE
) -> DecodedImage:
    """Return the first frame, upright and on the ground. Grey may stay one channel."""
    check_limits(file, limits)
    with file.open() as stream:
        content = io.BytesIO(stream.read(file.size))
    image, header = identify(content)
    check_limits(file, limits, header.pixels)
    if header.decoder == "fits":
        return _resized(DecodedImage(*read_fits(content)), size)
    if header.decoder == "tifffile":
        try:
            return _resized(_from_tifffile(content, color, ground), size)
        except (ImportError, ValueError, NotImplementedError):
            # A codec is missing.
            if image is None or not _pillow_will_do(image):
                raise
    if size:
        # A JPEG decodes far faster at a fraction of its size.
        image.draft(None, (3 * max(size),) * 2)
    tags = dict(getattr(image, "tag_v2", {}))
    deep = header.decoder == "deep colour"
    # Pillow is slow on a deep PPM, and is not needed for it.
    if not (deep and image.format == "PPM"):
        image.load()
    turn = image.getexif().get(ORIENTATION, 1)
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


def _pillow_will_do(image: Any) -> bool:
    """It is right on interleaved colour, and little-endian signed or float grey."""
    tags = image.tag_v2
    if len(image.getbands()) > 1:
        return tag(tags, PLANAR, 1) == 1
    little_endian = tags.prefix == b"II"
    return little_endian and image.mode != "L" and tag(tags, FORMAT, 1) != UNSIGNED


def _white(sample_format: int, bits: int) -> float | None:
    if sample_format == FLOAT:
        return 1
    return 2**bits - 1 if sample_format == UNSIGNED and bits <= 16 else None


def _from_tifffile(content: IO[bytes], color: bool, ground: int) -> DecodedImage:
    with tiff_file(content) as tiff:
        page = tiff.pages.first
        if page.photometric not in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB):
            raise ValueError("its values are neither grey nor red, green and blue")
        values = page.asarray()
        turn = page.tags.valueof(ORIENTATION, 1)
    if values.dtype.kind == "c" or page.axes not in ("YX", "YXS", "SYX"):
        raise ValueError("it holds a volume or complex numbers, and not an image")
    values = np.atleast_3d(np.moveaxis(values, 0, 2) if page.axes == "SYX" else values)
    white = _white(page.sampleformat, page.bitspersample)
    n_colours = 3 if page.photometric == RGB else 1
    extra = values[..., n_colours:]
    values = values[..., :n_colours].astype(np.float64)
    if page.photometric == WHITE_IS_ZERO:
        values = (white or 0) - values
    if extra.size:
        if white is None:
            raise ValueError(
                "it has an opacity, but its type does not say what is opaque"
            )
        alpha = extra / white
        # An alpha channel is multiplied in already (1), or not (2).
        values = values if page.extrasamples == (1,) else values * alpha
        values = values + ground * white * (1 - alpha)
    return _upright(values, white, turn, color)


def _upright(
    values: Array, white: float | None, turn: int, color: bool
) -> DecodedImage:
    """Turn (height, width, 1 or 3) values by their EXIF orientation."""
    if turn > 4:
        values = values.swapaxes(0, 1)
    if turn in (3, 4, 7, 8):
        values = values[::-1]
    if turn in (2, 3, 6, 7):
        values = values[:, ::-1]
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
    usual = FLOAT if image.mode == "F" else UNSIGNED
    white = _white(tag(tags, FORMAT, usual), tag(tags, BITS, 16))
    if tag(tags, PHOTOMETRIC, BLACK_IS_ZERO) == WHITE_IS_ZERO:
        values = (white or 0) - values
    if (key := image.info.get("transparency")) is not None:
        values[values == key] = ground * (white or 0)
    return DecodedImage(values, white)


def _resized(decoded: DecodedImage, size: Shape | None) -> DecodedImage:
    values = decoded.values
    white = decoded.white
    if not np.isfinite(values).all():
        raise ValueError("some of its pixels are NaN or infinite")
    least, greatest = values.min(), values.max()
    if white and not 0 <= least <= greatest <= white:
        white = None
    bulk = -_greatest_pair(-values), _greatest_pair(values)
    if size:
        Image = pillow()
        channels = np.moveaxis(np.atleast_3d(values - least), 2, 0)
        small = [
            Image.fromarray(channel.astype(np.float32)).resize(
                size[::-1], Image.Resampling.HAMMING
            )
            for channel in channels
        ]
        values = np.dstack(small).reshape(*size, *values.shape[2:]) + np.float64(least)
        values = values.clip(least, greatest)
    return DecodedImage(values, white, bulk)


def _greatest_pair(values: Array) -> float:
    """Return the greatest value that two adjacent pixels both reach."""
    pairs = (values[1:], values[:-1]), (values[:, 1:], values[:, :-1])
    return float(max(np.minimum(*pair).max(initial=values.min()) for pair in pairs))
