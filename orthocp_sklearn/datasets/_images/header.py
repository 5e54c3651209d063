"""What a file holds and how, asked once and before any decoder is chosen."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO, Any, Literal

import numpy as np

from ..._core.limits import require_module
from .deep_colour import PREFIX_BYTES, is_deep_colour
from .fits import SIGNATURE, has_more_images, is_gzipped_fits, read_cards

# Pillow identifies these too. They are data or video, or need another program to draw.
_NOT_DECODED = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}
# So many bytes are enough for any signature, even behind the header of gzip.
BEGINNING_BYTES = 1024
_COMMON = "JPEG", "PNG"
_TIFF_BEGINNINGS = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
# TIFF's tags, and some of their values.
BITS = 258
PHOTOMETRIC = 262
ORIENTATION = 274
PLANAR = 284
FORMAT = 339
_DESCRIPTION = 270
_BANDS = 277
_EXTRA = 338
_DEPTH = 32997
WHITE_IS_ZERO = 0
BLACK_IS_ZERO = 1
RGB = 2
UNSIGNED = 1
FLOAT = 3
# The number of colours by photometric interpretation. All the others have three.
_N_COLOURS = {0: 1, 1: 1, 3: 1, 4: 1, 5: 4}
# ImageJ and tifffile can store a whole stack behind one page, and then say so.
_STACK = re.compile(r'^images=(?!1$)\d+$|"truncated": true', re.MULTILINE)


@dataclass(frozen=True)
class Header:
    """What is known of an image before it is decoded."""

    pixels: int
    format: str
    # Whether a value is anything but 8 unsigned bits.
    deep: bool
    has_frames: bool
    # The decoder that reads the image rightly.
    decoder: Literal["pillow", "tifffile", "deep colour", "fits"]


def pillow() -> Any:
    """Return `PIL.Image`, or say how to get it."""
    return require_module("PIL.Image", "pillow", "images")


def identify(stream: IO[bytes]) -> tuple[Any, Header]:
    """Return Pillow's undecoded image, if it knows the file, and the header.

    Raise for a file that is no image, or that has bands which would be lost.
    """
    _check_fits(stream)
    if (image := _opened(stream)) is None:
        with tiff_file(stream) as tiff:
            page = tiff.pages.first
            pages = len(tiff.pages) > 1
            tags = {entry.code: entry.value for entry in page.tags}
            return None, _of_tiff(
                tags, page.imagelength * page.imagewidth, pages, False
            )
    pixels = image.width * image.height
    # The further frames of a phone's JPEG are previews and depth maps.
    frames = image.format != "MPO" and getattr(image, "is_animated", False)
    if image.format == "TIFF":
        return image, _of_tiff(image.tag_v2, pixels, frames, True)
    if image.format == "FITS":
        cards = read_cards(stream)
        deep = cards["BITPIX"] != "8" or float(cards.get("BZERO", 0)) != 0
        return image, Header(pixels, "FITS", deep, has_more_images(stream), "fits")
    place = stream.tell()
    stream.seek(0)
    if is_deep_colour(image, stream.read(PREFIX_BYTES)):
        return image, Header(pixels, image.format, True, frames, "deep colour")
    stream.seek(place)
    deep = image.mode.startswith(("I", "F"))
    return image, Header(pixels, image.format, deep, frames, "pillow")


def _check_fits(stream: IO[bytes]) -> None:
    """Say why a FITS file cannot be read. Pillow would only fail to identify it."""
    beginning = stream.read(BEGINNING_BYTES)
    if is_gzipped_fits(beginning):
        raise ValueError("it is a gzipped FITS file; unpack it first")
    if beginning.startswith(SIGNATURE) and read_cards(stream)["BITPIX"] == "64":
        raise ValueError("it is a FITS file of 64-bit integers; save it in floats")
    stream.seek(0)


def tiff_file(stream: IO[bytes]) -> Any:
    """Open a stream with tifffile."""
    stream.seek(0)
    return require_module("tifffile", "tifffile", "images").TiffFile(stream, name="")


def tag(tags: Mapping[int, Any], number: int, default: int) -> int:
    """Return the first value of a TIFF's tag."""
    return int(np.ravel(tags.get(number, default))[0])


def _of_tiff(
    tags: Mapping[int, Any], pixels: int, pages: bool, in_pillow: bool
) -> Header:
    n_colours = _N_COLOURS.get(tag(tags, PHOTOMETRIC, BLACK_IS_ZERO), 3)
    n_bands = tag(tags, _BANDS, 1)
    # One further band is the opacity, unless the file says that it is something else.
    if n_bands > n_colours + bool(tag(tags, _EXTRA, n_colours > 1)):
        raise ValueError(
            f"it has {n_bands} bands, which are channels besides its colours and their "
            "opacity; read it with tifffile, or save each band by itself"
        )
    if tag(tags, _DEPTH, 1) > 1:
        raise ValueError("it holds a volume, and not an image")
    bits = tag(tags, BITS, 1)
    unsigned = tag(tags, FORMAT, UNSIGNED) == UNSIGNED
    frames = pages or bool(_STACK.search(str(tags.get(_DESCRIPTION, ""))))
    # Pillow is sure only of a TIFF of 8 bits, or of unsigned grey of up to 16.
    sure = in_pillow and unsigned and bits <= (16 if n_bands == 1 else 8)
    deep = bits > 8 or not unsigned
    return Header(pixels, "TIFF", deep, frames, "pillow" if sure else "tifffile")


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
