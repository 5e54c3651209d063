"""The files in a folder or a zip archive, in the order that people sort them."""

import errno
import hashlib
import io
import os
import secrets
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from threading import RLock
from typing import IO, Any, NoReturn, cast

from ..._core.text import WHOLE_NUMBERS, natural_key

# What file managers and archivers leave behind, besides names that start with a dot.
_CLUTTER = {"__macosx", "thumbs.db", "desktop.ini", "@eadir", "$recycle.bin"}
_UTF8_NAME = 0x800


@dataclass(frozen=True)
class Limits:
    """The most that a loader will read. `subject` ends the phrase "too large ..."."""

    subject: str
    files: int
    archive_bytes: int
    file_bytes: int
    pixels: int


@dataclass(frozen=True, slots=True)
class File:
    """A file that has not been opened."""

    # The folder or archive, or None for a file that the user named.
    root: Path | None
    # The path from the root, with forward slashes.
    name: str
    size: int
    open: Callable[[], IO[Any]]

    def __str__(self) -> str:
        return self.name if self.root is None else f"{self.root}/{self.name}"


def listed(paths: Iterable[Any], limits: Limits) -> list[File]:
    """Return the files at these paths. One that is not there fails to open."""
    files = []
    for path in islice(paths, limits.files + 1):
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"A list of files must hold paths; got {path!r:.60}.")
        real = Path(path).expanduser()
        size = os.path.getsize(real) if os.path.isfile(real) else 0
        files.append(File(None, os.fspath(path), size, partial(open, real, "rb")))
    if not 0 < len(files) <= limits.files:
        raise ValueError(f"A list of files must name 1 to {limits.files:,} of them.")
    return files


@contextmanager
def files_in(
    path: Path,
    limits: Limits,
    enter: Callable[[str], bool] = lambda name: True,
    alone: Callable[[Path], bool] = lambda path: False,
) -> Iterator[list[File]]:
    """Provide the files that are neither hidden nor clutter, in natural order.

    `enter` says which subfolders on disk to search. An archive is searched whole.
    `alone` says whether a path that is no folder is itself the one file.
    """
    too_large = ValueError(
        f"{path} is too large {limits.subject}: the limits are {limits.files:,} files, "
        f"and {limits.archive_bytes / 2**30:g} GiB for an archive, packed or unpacked. "
        "Check the path, or load a part of it."
    )
    with ExitStack() as stack:
        if path.is_dir():
            found = _walk(path, "", enter, {path.resolve(), *path.resolve().parents})
        elif alone(path):
            size = path.stat().st_size
            opener = partial(open, path, "rb")
            found = [File(path.parent, path.name, size, opener)]
        else:
            if path.stat().st_size > limits.archive_bytes:
                raise too_large
            archive = stack.enter_context(_open_archive(path))
            if sum(m.file_size for m in archive.infolist()) > limits.archive_bytes:
                raise too_large
            found = _members(path, archive)
        files = list(islice(found, limits.files + 1))
        if len(files) > limits.files:
            raise too_large
        yield sorted(files, key=lambda file: [*map(natural, file.name.split("/"))])


def hidden_folder(parent: Path) -> Path:
    """Make a new folder for drafts, with the access that `parent` passes on.

    On Windows, files from `tempfile.mkdtemp` would stay closed to other users.
    """
    (folder := parent / f".orthocp-{secrets.token_hex(8)}").mkdir()
    return folder


def hidden_folders(parent: Path) -> list[Path]:
    """Return the folders there that `hidden_folder` made."""
    paths = parent.glob(".orthocp-" + "[0-9a-f]" * 16)
    return [path for path in paths if path.is_dir() and not path.is_symlink()]


def checksum(path: Path) -> str:
    """Return a file's SHA-256, or nothing if it cannot be read."""
    if os.path.isfile(path):
        with suppress(OSError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def natural(name: str) -> tuple[list[Any], str]:
    """Return a key that puts "2" before "10", and mostly ignores case and accents."""
    return natural_key(unicodedata.normalize("NFKD", name), WHOLE_NUMBERS), name


def _is_clutter(name: str) -> bool:
    hidden = name.startswith(".") and name not in (".", "..")
    return hidden or name.lower() in _CLUTTER


def _walk(
    root: Path, prefix: str, enter: Callable[[str], bool], around: set[Path]
) -> Iterable[File]:
    """Follow links, except those that lead to a folder `around` this one.

    A subfolder that cannot be listed stands as a file that cannot be opened.
    """
    try:
        with os.scandir(root / prefix) as entries:
            names = [entry.name for entry in entries if not _is_clutter(entry.name)]
    except OSError as error:
        if not prefix:
            raise
        yield File(root, prefix, 0, partial(_fail, error))
        return
    for name in names:
        path = root / prefix / name
        try:
            status = path.stat()
        except OSError as error:
            if error.errno != errno.ELOOP:
                # The caller may have wanted this file.
                yield File(root, prefix + name, 0, partial(open, path, "rb"))
            continue
        if S_ISREG(status.st_mode):
            yield File(root, prefix + name, status.st_size, partial(open, path, "rb"))
        elif S_ISDIR(status.st_mode) and enter(name):
            real = path.resolve()
            if real not in around:
                yield from _walk(root, f"{prefix}{name}/", enter, around | {real})


def _fail(error: OSError) -> NoReturn:
    raise error


def _open_archive(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except zipfile.BadZipFile as error:
        raise ValueError(
            f"{path} is neither a folder nor a whole zip archive. Unpack any other "
            "kind of archive, and repeat a download that broke off."
        ) from error


class _Member(io.BufferedIOBase):
    """A file in an archive. All its members share one position, and so one lock."""

    def __init__(
        self, archive: zipfile.ZipFile, member: zipfile.ZipInfo, lock: Any
    ) -> None:
        self._lock = lock
        self._stream = cast(IO[bytes], io.BytesIO())
        with lock:
            self._stream = archive.open(member)

    def read(self, size: int | None = -1) -> bytes:
        with self._lock:
            return self._stream.read(-1 if size is None else size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with self._lock:
            return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def close(self) -> None:
        with self._lock:
            self._stream.close()
        super().close()

    def readable(self) -> bool:
        return True

    seekable = readable


def _members(path: Path, archive: zipfile.ZipFile) -> Iterable[File]:
    # The garbage collector may close a member while it is held.
    lock = RLock()
    for member in archive.infolist():
        name = member.filename.replace("\\", "/")
        if not member.flag_bits & _UTF8_NAME:
            # Many archivers use UTF-8 without saying so.
            with suppress(UnicodeError):
                name = name.encode("cp437").decode()
        if not name.endswith("/") and not any(map(_is_clutter, name.split("/"))):
            name = name.removeprefix("./")
            opener: Any = partial(_Member, archive, member, lock)
            yield File(path, name, member.file_size, opener)
