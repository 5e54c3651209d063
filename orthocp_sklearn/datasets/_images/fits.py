"""The values of a FITS image. Pillow ignores their sign, offset and scale."""

import zlib
from math import ceil, prod
from typing import IO

import numpy as np

from ..._core.aliases import Array

# The bytes of a card and of a block.
_CARD = 80
_BLOCK = 2880
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# What is white in the unsigned types, by their bits and their offset.
_WHITES = {(8, 0.0): 255, (16, 32768.0): 2**16 - 1}
SIGNATURE = b"SIMPLE  ="
# This tells zlib to expect gzip's header.
_GZIP = zlib.MAX_WBITS + 16


def is_gzipped_fits(beginning: bytes) -> bool:
    """Return whether a file's first bytes unpack to the start of a FITS file."""
    try:
        first_card = zlib.decompressobj(_GZIP).decompress(beginning, _CARD)
    except zlib.error:
        return False
    return first_card.startswith(SIGNATURE)


def read_cards(stream: IO[bytes]) -> dict[str, str]:
    """Return the header of the first image, and leave the stream at its values."""
    stream.seek(0)
    cards = _next_header(stream)
    while cards and not prod(_lengths(cards) or [0]):
        cards = _next_header(stream)
    if not cards:
        raise ValueError("it is a FITS file that is cut short, or has no image")
    if cards.get("XTENSION", "IMAGE") != "IMAGE" or "BITPIX" not in cards:
        raise ValueError(
            "it is a compressed FITS file, or starts with a table; save any image "
            "in it plainly, as astropy.io.fits.writeto does"
        )
    return cards


def has_more_images(stream: IO[bytes]) -> bool:
    """Return whether the first image is a cube, or another image comes after it."""
    cards = read_cards(stream)
    if prod(_lengths(cards)[2:]) > 1:
        return True
    while cards:
        n_values = prod(_lengths(cards) or [0]) + int(cards.get("PCOUNT", 0))
        n_bytes = max(n_values, 0) * abs(int(cards.get("BITPIX", 8))) // 8
        stream.seek(stream.tell() + ceil(n_bytes / _BLOCK) * _BLOCK)
        cards = _next_header(stream)
        if "ZIMAGE" in cards or (cards.get("XTENSION") == "IMAGE" and _lengths(cards)):
            return True
    return False


def _next_header(stream: IO[bytes]) -> dict[str, str]:
    """Read up to the next values. Return nothing if the file ends first."""
    cards = {}
    while card := stream.read(_CARD).decode("latin-1"):
        if card[8:10] == "= ":
            cards[card[:8].strip()] = card[10:].split("/")[0].strip(" '")
        elif card[:8].strip() == "END":
            stream.seek(ceil(stream.tell() / _BLOCK) * _BLOCK)
            return cards
    return {}


def _lengths(cards: dict[str, str]) -> list[int]:
    return [int(cards[f"NAXIS{n + 1}"]) for n in range(int(cards.get("NAXIS", 0)))]


def read_fits(stream: IO[bytes]) -> tuple[Array, float | None]:
    """Return the first plane with its last row on top, and what is white, if known."""
    cards = read_cards(stream)
    bits = int(cards["BITPIX"])
    shape = (int(cards.get("NAXIS2", 1)), int(cards["NAXIS1"]))
    content = stream.read(prod(shape) * abs(bits) // 8)
    if len(content) < prod(shape) * abs(bits) // 8:
        raise ValueError("it is a FITS file that is cut short")
    stored = np.frombuffer(content, _TYPES[bits], prod(shape)).reshape(shape)[::-1]
    scale, zero = (
        float(cards.get(key, default).upper().replace("D", "E"))
        for key, default in (("BSCALE", "1"), ("BZERO", "0"))
    )
    values = stored.astype(np.float64) * scale + zero
    if bits > 0 and "BLANK" in cards:
        values[stored == int(cards["BLANK"])] = np.nan
    if bits < 0:
        return values, 1
    return values, _WHITES.get((bits, zero)) if scale == 1 else None
