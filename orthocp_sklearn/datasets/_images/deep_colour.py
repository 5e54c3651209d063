"""Colour of over 8 bits in PNG and PPM files, which Pillow would round to 8."""

import re
import struct
from typing import Any

import numpy as np

from ..._core.aliases import Array
from ..._core.limits import require_module

# `is_deep_colour` needs so many of a file's first bytes.
PREFIX_BYTES = 1024
# Where a PNG has the bits of a value, and the colour type.
_PNG_DEPTH = slice(24, 26)
_PNG_INTERLACE = 28
_RGB = b"\x10\x02"
_GREY_ALPHA = b"\x10\x04"
_RGBA = b"\x10\x06"
_PPM_HEADER = re.compile(rb"P([36])(?:(?:\s|#[^\r\n]*[\r\n])+(\d+)\b){3}\s")


def is_deep_colour(image: Any, prefix: bytes) -> bool:
    """Return whether Pillow has opened such a file, which begins with `prefix`."""
    if image.format == "PNG":
        return prefix[_PNG_DEPTH] in (_RGB, _GREY_ALPHA, _RGBA)
    return bool((header := _PPM_HEADER.match(prefix)) and int(header[2]) > 255)


def read_deep_colour(image: Any, content: bytes) -> tuple[Array, Array | None, int]:
    """Return the colours as (height, width, 1 or 3), any opacity, and what is white."""
    if header := _PPM_HEADER.match(content):
        rest = content[header.end() :]
        count = 3 * image.width * image.height
        if header[1] == b"3":
            values = np.array(re.sub(rb"#.*", b"", rest).split()[:count]).astype(int)
        else:
            values = np.frombuffer(rest, ">u2", count)
        return values.reshape(image.height, image.width, 3), None, int(header[2])

    values = _png_values(image.size, content)
    white = 2**16 - 1
    if content[_PNG_DEPTH] != _RGB:
        return values[..., :-1], values[..., -1:] / white, white
    key = image.info.get("transparency")
    return values, key and (values != key).any(axis=2, keepdims=True), white


def _png_values(size: tuple[int, int], content: bytes) -> Array:
    """Have Pillow's decoder give each value's high byte, and then its low one."""
    Image = require_module("PIL.Image", "pillow", "images")
    compressed = []
    at = 8
    while at + 8 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, at)
        if kind == b"IDAT":
            compressed.append(content[at + 8 : at + 8 + length])
        at += length + 12

    def decoded(mode: str, layout: str) -> Array:
        options = layout, content[_PNG_INTERLACE]
        return np.array(
            Image.frombytes(mode, size, b"".join(compressed), "zip", *options)
        )

    if content[_PNG_DEPTH] == _GREY_ALPHA:
        # All four bytes fit in one pixel.
        return decoded("RGBA", "RGBA").view(">u2")
    mode = "RGB" if content[_PNG_DEPTH] == _RGB else "RGBA"
    high, low = decoded(mode, f"{mode};16B"), decoded(mode, f"{mode};16L")
    return high.astype(np.uint16) << 8 | low
