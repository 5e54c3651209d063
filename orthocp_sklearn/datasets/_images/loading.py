"""Finding one's own images, by their content, and reading them."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from itertools import takewhile
from math import prod
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike
from sklearn.utils import Bunch

from ..._core.aliases import Array, Shape
from ..._core.validation import check_shape
from ..._core.warnings import warn
from .decoding import check_limits, read_header
from .files import File, Limits, files_in, listed, natural
from .fits import is_gzipped_fits
from .header import BEGINNING_BYTES, Header, pillow
from .stacking import Decoder, Failures, check_output, with_progress

LIMITS = Limits(
    "for load_images",
    files=1_000_000,
    archive_bytes=2**36,
    file_bytes=2**29,
    pixels=120_000_000,
)

# A file with one of these endings or beginnings is an error if it cannot be read.
_ENDINGS = re.compile(
    r"\.(a?png|jpe?g?|jfif|gif|bmp|tiff?|webp|p[bgpn]m|hei[cf]|hif|avif|jxl|jp2|jxr|exr"
    r"|psd|xcf|tga|svgz?|eps|[we]mf|dcm|dng|cr[23w]|nef|nrw|arw|orf|raf|rw2|pef|srw"
    r"|fits|fts|fits\.(gz|fz|bz2))$",
    re.IGNORECASE,
)
_BEGINNINGS = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]|RIFF....WEBP|\xff\x0a|....JXL "
    rb"|....jP  |....ftyp(hei[cxms]|hev[cx]|m[is]f1|avi[fs]|crx )|v/1\x01|8BPS|gimp xcf"
    rb"|BM....\0\0\0\0|FUJIFILMCCD|.{128}DICM|SIMPLE  =",
    re.DOTALL,
)
# A camera's raw file is a TIFF to Pillow, which would read its preview at best.
_RAW = re.compile(r"\.(dng|cr2|nef|nrw|arw|pef|srw)$", re.IGNORECASE)


def load_images(
    path: str | PathLike[str] | Iterable[str | PathLike[str]],
    *,
    size: Sequence[int] | None = None,
    color: bool = False,
    dtype: DTypeLike = np.uint8,
    scale: str | tuple[float, float] = "depth",
    on_error: str = "raise",
) -> Bunch:
    """Load every image in a folder and its subfolders, a zip archive or a list.

    Needs the `images` extra. A file's content decides whether it is an image. Hidden
    files and other kinds of file are passed over. Images are turned upright by their
    EXIF tag, and transparent pixels become white, with a warning if that leaves an
    image blank. If stderr is a terminal, a progress bar appears after two seconds.

    The limits are a million files, 64 GiB an archive, and 512 MiB and 120 million
    pixels an image.

    Parameters
    ----------
    path : path-like, or list of path-like
        The folder or archive, or one image. Or a list of files, which keep their
        order and their names as given. Each of those must be an image.
    size : (height, width), optional
        Stretch every image to this size. Without it they must all have one size.
    color : bool, default=False
        Keep red, green and blue. Otherwise convert to grey with Pillow's "L".
    dtype : dtype, default=uint8
        Of the images, whose values run from 0 to 255 whatever the file's depth. A float
        type keeps the fractions of 16-bit images.
    scale : {"depth", "data"} or (least, greatest), default="depth"
        What becomes 0 and 255. With "depth" it is the range of each file's type, which
        for floats is 0 to 1. With "data" it is the least and the greatest value in all
        the images together, which reads them twice. A single pixel far beyond all
        others, such as a hot one, does not count. A pair names those two values.
    on_error : {"raise", "skip"}, default="raise"
        What to do about images that cannot be read: raise an error that names up to
        20 of them, or go on without them and warn.

    Returns
    -------
    Bunch
        `images` (n_samples, height, width), with a last axis of 3 in colour, and
        `filenames`, from `path` and in natural order. `target_names` are the subfolders
        of the first level, and `target` is each image's index in them, or -1 if it is
        in none. One folder that wraps all of an archive's subfolders is not a level.
        For a list, the levels count from the folder that all its files share.
        `scale` is the argument that gives later images the same mapping, and
        `skipped` names the files that could not be read.
    """
    dtype = check_output(color, dtype)
    if size is not None and len(size := check_shape(size, "size", 2)) > 2:
        raise ValueError(f"size must be (height, width); got {size}.")
    if on_error not in ("raise", "skip"):
        raise ValueError(f'on_error must be "raise" or "skip"; got {on_error!r}.')
    failures = Failures(on_error == "skip", ' Or pass on_error="skip".')
    scale = _check_scale(scale)
    pillow()
    if not isinstance(path, str | PathLike):
        return load_files(
            listed(path, LIMITS), None, size, color, scale, dtype, failures
        )
    with images_at(root := Path(path).expanduser()) as files:
        return load_files(files, root, size, color, scale, dtype, failures)


def _check_scale(scale: Any) -> str | tuple[float, float]:
    if isinstance(scale, str) and scale in ("depth", "data"):
        return scale
    ends = np.asarray(scale)
    numbers = ends.shape == (2,) and ends.dtype.kind in "iuf"
    if not (numbers and np.isfinite(ends).all() and ends[0] <= ends[1]):
        raise ValueError(
            f'scale must be "depth", "data" or a pair (least, greatest); got {scale!r}.'
        )
    return float(ends[0]), float(ends[1])


def images_at(path: Path) -> AbstractContextManager[list[File]]:
    """Provide the files of a folder or an archive, or the one image at this path."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Pass a folder or zip archive.")
    return files_in(path, LIMITS, alone=is_image)


def load_files(
    files: Sequence[File],
    root: Path | None,
    size: Shape | Callable[[int], Shape] | None,
    color: bool,
    scale: str | tuple[float, float] | None,
    dtype: DTypeLike,
    failures: Failures,
    on_black: bool = False,
) -> Bunch:
    """Do the work of `load_images`, with what the command needs besides.

    `size` may depend on the number of images. With no `scale`, images get "data" if
    all of them have more than 8 bits. For `on_black`, see `Decoder`.
    """
    if not (headers := images_among(files, LIMITS, failures)):
        failures.report(any_read=False)
        raise ValueError(
            f"{root} has no images among its {len(files)} file(s). Check the path, "
            "and unpack any archives in it."
        )
    if scale is None:
        scale = "data" if all(h.deep for h in headers.values()) else "depth"
    shape = size(len(headers)) if callable(size) else size
    most_pixels = max(prod(shape or ()), *(h.pixels for h in headers.values()))
    decoder = Decoder(LIMITS, shape, color, failures, most_pixels, on_black)
    if scale == "data":
        scale = decoder.value_range(list(headers))
    images = decoder.stack(
        [file for file in headers if file not in failures.causes],
        np.dtype(dtype),
        None if isinstance(scale, str) else scale,
        if_mixed="Pass size=(height, width) to resize them all.",
        if_large="Pass a smaller size=(height, width).",
    )
    names = [file.name for file in headers if file not in failures.causes]
    target, target_names = _classes(_subfolders(names, root))
    return Bunch(
        images=images,
        filenames=np.array(names),
        target=target,
        target_names=target_names,
        scale=scale,
        skipped=np.array([file.name for file in files if file in failures.causes], str),
    )


def _subfolders(names: list[str], root: Path | None) -> list[list[str]]:
    """Return the folders that each file is in, from the first level down."""
    if root is None:
        paths = [Path(os.path.abspath(os.path.expanduser(name))) for name in names]
        folders = [list(path.parent.parts) for path in paths]
        level = sum(1 for _ in takewhile(_all_alike, zip(*folders, strict=False)))
    else:
        folders = [name.split("/")[:-1] for name in names]
        wrapped = not root.is_dir() and _all_alike([parts[:1] for parts in folders])
        level = int(wrapped and max(map(len, folders)) > 1)
    return [parts[level:] for parts in folders]


def _all_alike(items: Sequence[Any]) -> bool:
    return all(item == items[0] for item in items)


def _classes(folders: list[list[str]]) -> tuple[Array, Array]:
    """Number the subfolders of the first level, in the order of their sorted names."""
    names = sorted({parts[0] for parts in folders if parts}, key=natural)
    numbers = {name: number for number, name in enumerate(names)}
    target = [numbers[parts[0]] if parts else -1 for parts in folders]
    return np.array(target), np.array(names, str)


def is_image(path: Path) -> bool:
    """Return whether a file is an image, or says so by its name or its beginning."""
    with path.open("rb") as stream:
        if _ENDINGS.search(path.name) or _begins_like_an_image(stream):
            return True
        try:
            return bool(read_header(stream))
        except Exception:
            # Pillow can raise anything on a file of another kind.
            return False


def _begins_like_an_image(stream: IO[bytes]) -> bool:
    beginning = stream.read(BEGINNING_BYTES)
    stream.seek(0)
    return bool(_BEGINNINGS.match(beginning)) or is_gzipped_fits(beginning)


def images_among(
    files: Sequence[File], limits: Limits, failures: Failures
) -> dict[File, Header]:
    """Return the images whose headers can be read, and note the others."""
    headers = {}
    with with_progress(files, "Looking") as bar:
        for file in bar:
            with failures.noting(file):
                if header := _inspect(file, limits):
                    headers[file] = header
    animated = [file for file, header in headers.items() if header.has_frames]
    if animated:
        warn(
            f"Only the first frame or page is read of {len(animated)} file(s), such as "
            f"{animated[0]}. Save the others as files of their own to load them."
        )
    return headers


def _inspect(file: File, limits: Limits) -> Header | None:
    """Return None if the file is not an image, and does not claim to be."""
    claimed = file.root is None or bool(_ENDINGS.search(file.name))
    try:
        stream = file.open()
    except FileNotFoundError:
        # The path is a link to nowhere.
        if claimed:
            raise
        return None
    with stream:
        claimed = claimed or _begins_like_an_image(stream)
        try:
            check_limits(file, limits)
            header = read_header(stream)
        except Exception as error:
            # Text can begin like some formats, and fail anyhow.
            if claimed or isinstance(error, pillow().DecompressionBombError):
                raise
            return None
        check_limits(file, limits, header.pixels)
        if header.format == "TIFF" and _RAW.search(file.name):
            raise ValueError("Pillow cannot develop a camera's raw file")
        return header
