"""Telling the pictures in a folder from its other files, by their content."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from ._decoding import Header, check_limits, pillow, read_header
from ._files import File, Limits
from ._pictures import Failures, with_progress

# A file with one of these endings or beginnings is an error if it cannot be read.
_ENDINGS = re.compile(
    r"\.(a?png|jpe?g?|jfif|gif|bmp|tiff?|webp|p[bgpn]m|hei[cf]|hif|avif|jxl|jp2|jxr|exr"
    r"|psd|xcf|tga|svgz?|eps|[we]mf|dcm|dng|cr[23w]|nef|nrw|arw|orf|raf|rw2|pef|srw)$",
    re.IGNORECASE,
)
_BEGINNINGS = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]|RIFF....WEBP|\xff\x0a|....JXL "
    rb"|....jP  |....ftyp(hei[cxms]|hev[cx]|m[is]f1|avi[fs]|crx )|v/1\x01|8BPS|gimp xcf"
    rb"|BM....\0\0\0\0|FUJIFILMCCD|.{128}DICM",
    re.DOTALL,
)
# A camera's raw file is a TIFF to Pillow, which would read its preview at best.
_RAW = re.compile(r"\.(dng|cr2|nef|nrw|arw|pef|srw)$", re.IGNORECASE)


def is_picture(path: Path) -> bool:
    """Return whether a file is a picture, or says so by its name or its beginning."""
    with path.open("rb") as stream:
        if _ENDINGS.search(path.name) or _BEGINNINGS.match(stream.read(132)):
            return True
        try:
            return bool(read_header(stream))
        except Exception:  # as in `_inspect`
            return False


def pictures_among(
    files: Sequence[File], limits: Limits, failures: Failures
) -> dict[File, Header]:
    """Return the pictures whose headers can be read, and note the others."""
    pictures = {}
    with with_progress(files, "Looking") as bar:
        for file in bar:
            with failures.noting(file):
                if header := _inspect(file, limits):
                    pictures[file] = header
    animated = [file for file, header in pictures.items() if header.has_frames]
    if animated:
        warnings.warn(
            f"Only the first frame or page is read of {len(animated)} file(s), such as "
            f"{animated[0]}. Save the others as files of their own to load them.",
            stacklevel=4,
        )
    return pictures


def _inspect(file: File, limits: Limits) -> Header | None:
    """Return None if the file is not a picture, and does not claim to be."""
    claimed = bool(_ENDINGS.search(file.name))
    try:
        stream = file.open()
    except FileNotFoundError:  # a link to nowhere
        if claimed:
            raise
        return None
    with stream:
        claimed = claimed or bool(_BEGINNINGS.match(stream.read(132)))
        stream.seek(0)
        try:
            check_limits(file, limits)
            header = read_header(stream)
        except Exception as error:  # text can begin like some formats, and fail anyhow
            if claimed or isinstance(error, pillow().DecompressionBombError):
                raise
            return None
        check_limits(file, limits, header.pixels)
        if header.format == "TIFF" and _RAW.search(file.name):
            raise ValueError("Pillow cannot develop a camera's raw file")
        return header
