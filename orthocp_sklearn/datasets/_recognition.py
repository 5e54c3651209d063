"""Telling the pictures in a folder from its other files, by their content."""

import re
import warnings
from collections.abc import Sequence

from ._files import File, Limits
from ._pictures import blaming, check_limits, opened, pillow, with_progress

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


def pictures_among(files: Sequence[File], limits: Limits) -> list[File]:
    """Return the pictures, from their headers. Raise for one that cannot be read."""
    pictures, animated = [], []
    with with_progress(files, "Looking") as bar:
        for file in bar:
            with blaming(file):
                found, has_frames = _inspect(file, limits)
            pictures += [file] * found
            animated += [file] * has_frames
    if animated:
        warnings.warn(
            f"Only the first frame or page is read of {len(animated)} file(s), such as "
            f"{animated[0]}. Save the others as files of their own to load them.",
            stacklevel=3,
        )
    return pictures


def _inspect(file: File, limits: Limits) -> tuple[bool, bool]:
    """Return whether the file is a picture, and whether it has further frames."""
    claimed = bool(_ENDINGS.search(file.name))
    try:
        stream = file.open()
    except FileNotFoundError:  # a link to nowhere
        if claimed:
            raise
        return False, False
    with stream:
        claimed = claimed or bool(_BEGINNINGS.match(stream.read(132)))
        stream.seek(0)
        try:
            check_limits(file, limits)
            image = opened(stream)
        except Exception as error:  # text can begin like some formats, and fail anyhow
            if claimed or isinstance(error, pillow().DecompressionBombError):
                raise
            return False, False
        check_limits(file, limits, image)
        if image.format == "TIFF" and _RAW.search(file.name):
            raise ValueError("Pillow cannot develop a camera's raw file")
        # The further frames of a phone's JPEG are previews and depth maps.
        return True, image.format != "MPO" and getattr(image, "is_animated", False)
