"""Downloading COIL-100 into scikit-learn's data folder."""

import hashlib
import tempfile
from collections.abc import Iterable
from http.client import HTTPException
from os import PathLike
from pathlib import Path
from typing import IO
from urllib.request import urlopen

import numpy as np
from numpy.typing import DTypeLike
from sklearn.datasets import get_data_home
from sklearn.utils import Bunch
from tqdm import tqdm

from .._checks.arguments import check_flag, check_non_negative
from ._coil import MAX_ARCHIVE_BYTES, check_selection, load_coil100

URL = (
    "https://www.cs.columbia.edu/CAVE/databases/SLAM_coil-20_coil-100/"
    "coil-100/coil-100.zip"
)
SHA256 = "fcb4b8b01c0778f416d8d7a09f45082c4f7075cc74743dcddd5c44307bd4afe7"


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
    if not check_non_negative(timeout, "timeout"):
        raise ValueError("timeout must be a number of seconds above 0; got 0.")
    url, sha256 = url or URL, (sha256 or SHA256).lower()

    archive = Path(get_data_home(data_home)) / "coil-100.zip"
    if not archive.is_file() or _checksum(archive) != sha256:
        if not download_if_missing:
            raise OSError(
                f"{archive} is missing or fails its checksum, and download_if_missing "
                "is False. Set it to True to download the archive."
            )
        _download(url, sha256, archive, timeout, progress)
    return load_coil100(archive, objects=wanted, color=color, dtype=dtype)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _download(
    url: str, sha256: str, archive: Path, timeout: float, progress: bool
) -> None:
    # Beside the archive, so that the rename is atomic.
    with tempfile.TemporaryDirectory(dir=archive.parent, prefix=".coil-") as folder:
        partial = Path(folder) / archive.name
        try:
            with partial.open("wb") as file:
                _copy(url, file, timeout, progress)
            if (found := _checksum(partial)) != sha256:
                raise OSError(f"its SHA-256 checksum is {found}, not {sha256}")
        except (OSError, HTTPException) as error:
            raise OSError(
                f"Could not download {url}: {error}. Nothing was cached. Try again, or "
                "get the archive another way and pass it to load_coil100."
            ) from error
        partial.replace(archive)


def _copy(url: str, file: IO[bytes], timeout: float, progress: bool) -> None:
    with urlopen(url, timeout=timeout) as reply:
        length = reply.headers.get("Content-Length", "")
        expected, received = int(length) if length.isdecimal() else 0, 0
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
