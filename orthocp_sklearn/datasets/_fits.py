"""The values of a FITS image. Pillow ignores their sign, offset and scale."""

from math import ceil, prod
from typing import IO

import numpy as np

from .._core.aliases import Array

_CARD, _BLOCK = 80, 2880  # bytes
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNSIGNED = {16: 2**16 - 1, 8: 255}


def read_cards(stream: IO[bytes]) -> dict[str, str]:
    """Return the header of the first image, and leave the stream at its values."""
    stream.seek(0)
    cards: dict[str, str] = {}
    while card := stream.read(_CARD).decode("latin-1"):
        if card[8:10] == "= ":
            cards[card[:8].strip()] = card[10:].split("/")[0].strip(" '")
        elif card[:8].strip() == "END":
            stream.seek(ceil(stream.tell() / _BLOCK) * _BLOCK)
            if cards.get("NAXIS") != "0":
                break
            cards = {}
    if cards.get("XTENSION", "IMAGE") != "IMAGE" or "BITPIX" not in cards:
        raise ValueError("it is a compressed FITS file, or a table")
    return cards


def n_planes(cards: dict[str, str]) -> int:
    """Return the number of images in a cube."""
    return prod(int(cards[f"NAXIS{n}"]) for n in range(3, int(cards["NAXIS"]) + 1))


def read_fits(stream: IO[bytes]) -> tuple[Array, float | None]:
    """Return the first plane with its last row on top, and what is white, if known."""
    cards = read_cards(stream)
    bits, shape = (
        int(cards["BITPIX"]),
        (int(cards.get("NAXIS2", 1)), int(cards["NAXIS1"])),
    )
    content = stream.read(prod(shape) * abs(bits) // 8)
    stored = np.frombuffer(content, _TYPES[bits], prod(shape)).reshape(shape)[::-1]
    scale, zero = (
        float(cards.get(key, default).upper().replace("D", "E"))
        for key, default in (("BSCALE", "1"), ("BZERO", "0"))
    )
    values = stored.astype(np.float64) * scale + zero
    if bits > 0 and "BLANK" in cards:
        values[stored == int(cards["BLANK"])] = np.nan
    return values, 1 if bits < 0 else _UNSIGNED.get(bits) if scale == 1 else None
