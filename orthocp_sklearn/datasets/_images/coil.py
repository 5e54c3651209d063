"""COIL-100: reading it from a folder or its zip archive, and downloading that."""

import re
import shutil
from collections.abc import Iterable
from http.client import HTTPException
from os import PathLike
from pathlib import Path
from typing import IO, Any
from urllib.request import urlopen

import numpy as np
from numpy.typing import DTypeLike
from sklearn.datasets import get_data_home
from sklearn.utils import Bunch
from tqdm import tqdm

from ..._core.validation import check_flag, check_integers, check_number
from .files import File, Limits, checksum, files_in, hidden_folder
from .header import pillow
from .stacking import Decoder, Failures, check_output

# Far above the real data: 7,202 files of 128 x 128 pixels, 125 MiB as PNG.
MAX_ARCHIVE_BYTES = 2**30
_LIMITS = Limits(
    "to be COIL-100",
    files=100_000,
    archive_bytes=MAX_ARCHIVE_BYTES,
    file_bytes=2**24,
    pixels=2**20,
)

_PIXELS = 128 * 128
_NAME = re.compile(r"obj([0-9]{1,6})__([0-9]{1,3})\.(png|ppm)", re.IGNORECASE)

DESCRIPTION = """Columbia Object Image Library (COIL-100).

100 objects on a turntable, photographed every 5 degrees: 7,200 colour images of
128 x 128 pixels. By S. A. Nene, S. K. Nayar and H. Murase, Columbia University,
technical report CUCS-006-96 (1996). Offered for research use.
"""

URL = (
    "https://www.cs.columbia.edu/CAVE/databases/SLAM_coil-20_coil-100/"
    "coil-100/coil-100.zip"
)
SHA256 = "fcb4b8b01c0778f416d8d7a09f45082c4f7075cc74743dcddd5c44307bd4afe7"


def load_coil100(
    path: str | PathLike[str],
    *,
    objects: Iterable[int] | None = None,
    color: bool = False,
    dtype: DTypeLike = np.uint8,
) -> Bunch:
    """Load the COIL-100 images of Nene, Nayar and Murase (1996). Needs Pillow.

    Parameters
    ----------
    path : path-like
        The zip archive, or a folder of ``obj<number>__<angle>.png`` or ``.ppm`` files,
        which may lie in subfolders named ``coil-100``. Other files are ignored.
    objects : iterable of int, optional
        The objects to load, numbered 1 to 100. By default all that are there.
    color : bool, default=False
        Keep red, green and blue. Otherwise convert to grey with Pillow's "L".
    dtype : dtype, default=uint8
        Of the images, whose values run from 0 to 255.

    Returns
    -------
    Bunch
        `images` (n_samples, 128, 128) or (n_samples, 128, 128, 3), `target` (the
        object numbers), `angles` (in degrees) and `DESCR`. The samples are sorted by
        object, then angle: shuffle them for cross-validation.
    """
    wanted, dtype = check_selection(objects, color, dtype)
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(
            f"{path} does not exist. Pass the COIL-100 folder or zip archive, or "
            "download it with fetch_coil100."
        )
    with files_in(path, _LIMITS, lambda name: name.lower() == "coil-100") as files:
        index = _index(files, wanted, path)
        keys = sorted(index)
        images = Decoder(_LIMITS, None, color, Failures(), _PIXELS).stack(
            [index[key] for key in keys],
            dtype,
            if_mixed="Replace the odd one.",
            if_large="Choose fewer objects.",
        )
    target, angles = np.array(keys).T.copy()
    return Bunch(images=images, target=target, angles=angles, DESCR=DESCRIPTION)


def check_selection(
    objects: Any, color: Any, dtype: DTypeLike
) -> tuple[set[int] | None, np.dtype[Any]]:
    """Validate the arguments that say what to load, and that Pillow is there."""
    dtype = check_output(color, dtype)
    pillow()
    return None if objects is None else set(check_integers(objects, "objects")), dtype


def _index(
    files: Iterable[File], wanted: set[int] | None, path: Path
) -> dict[tuple[int, int], File]:
    """Map (object, angle) to its file. A PNG is preferred to its original PPM."""
    found: dict[str, dict[tuple[int, int], File]] = {"ppm": {}, "png": {}}
    for file in files:
        match = _NAME.fullmatch(Path(file.name).name)
        if not match or (wanted and int(match[1]) not in wanted):
            continue
        views = found[match[3].lower()]
        key = (int(match[1]), int(match[2]))
        if key in views:
            raise ValueError(f"{views[key]} and {file} are the same view. Remove one.")
        views[key] = file
    index = found["ppm"] | found["png"]
    if absent := sorted((wanted or set()) - {number for number, _ in index}):
        raise ValueError(
            f"{path} has no images of objects {absent}. COIL-100 numbers them 1 to 100."
        )
    if not index:
        raise ValueError(
            f"{path} has no COIL-100 images, which are named like obj1__0.png. "
            "Check the path."
        )
    return index


def fetch_coil100(
    *,
    data_home: str | PathLike[str] | None = None,
    download_if_missing: bool = True,
    objects: Iterable[int] | None = None,
    color: bool = False,
    dtype: DTypeLike = np.uint8,
    timeout: float = 60.0,
    progress: bool = True,
    url: str | None = None,
    sha256: str | None = None,
) -> Bunch:
    """Load COIL-100, downloading its archive (about 125 MiB) if need be.

    The archive enters the cache only once it is whole and its checksum is right, and
    a cached copy that has since been damaged is downloaded again.

    Parameters
    ----------
    data_home : path-like, optional
        Where ``coil-100.zip`` is kept; by default `sklearn.datasets.get_data_home`.
    download_if_missing : bool, default=True
        If False, raise OSError rather than download.
    objects, color, dtype
        As in `load_coil100`.
    timeout : float, default=60
        Give up after this many seconds without a reply from the server.
    progress : bool, default=True
        Show a progress bar on stderr while downloading.
    url, sha256 : str, optional
        A mirror, and the checksum of its archive if that is not Columbia's own.

    Returns
    -------
    Bunch
        As from `load_coil100`.
    """
    wanted, dtype = check_selection(objects, color, dtype)
    check_flag(download_if_missing, "download_if_missing")
    check_flag(progress, "progress")
    if not check_number(timeout, "timeout"):
        raise ValueError("timeout must be a number of seconds above 0; got 0.")
    url = url or URL
    sha256 = (sha256 or SHA256).lower()

    archive = Path(get_data_home(data_home)) / "coil-100.zip"
    if checksum(archive) != sha256:
        if not download_if_missing:
            raise OSError(
                f"{archive} is missing or fails its checksum, and download_if_missing "
                "is False. Set it to True to download the archive."
            )
        _download(url, sha256, archive, timeout, progress)
    return load_coil100(archive, objects=wanted, color=color, dtype=dtype)


def _download(
    url: str, sha256: str, archive: Path, timeout: float, progress: bool
) -> None:
    # The folder is beside the archive, so that the rename is atomic.
    folder = hidden_folder(archive.parent)
    try:
        partial = folder / archive.name
        try:
            with partial.open("wb") as file:
                _copy(url, file, timeout, progress)
            if (found := checksum(partial)) != sha256:
                raise OSError(f"its SHA-256 checksum is {found}, not {sha256}")
        except (OSError, HTTPException) as error:
            raise OSError(
                f"Could not download {url}: {error}. Nothing was cached. Try again, or "
                "get the archive another way and pass it to load_coil100."
            ) from error
        partial.replace(archive)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _copy(url: str, file: IO[bytes], timeout: float, progress: bool) -> None:
    with urlopen(url, timeout=timeout) as reply:
        length = reply.headers.get("Content-Length", "")
        expected = int(length) if length.isdecimal() else 0
        received = 0
        with tqdm(
            desc="COIL-100",
            total=expected,
            unit="B",
            unit_scale=True,
            disable=not progress,
        ) as bar:
            while max(expected, received) <= MAX_ARCHIVE_BYTES:
                if not (chunk := reply.read(2**16)):
                    break
                received += file.write(chunk)
                bar.update(len(chunk))
            else:
                raise OSError("the reply is too large to be COIL-100")
    if received < expected:
        raise OSError(f"the reply was truncated at {received} of {expected} bytes")
