"""`--copy`: a folder of pictures for each cluster, and the record of what is there.

A file is replaced or deleted only if it is in the record, still has the recorded
checksum, and is not the last copy of its picture.
"""

import hashlib
import json
import os
import shutil
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from itertools import count
from pathlib import Path, PurePath, PurePosixPath

from .._warnings import warn
from ..datasets._files import File
from ..datasets._images import pictures_at
from .outputs import Transaction, check_folder

FOLDER = "clusters"
_RECORD = ".orthocp-copies.json"

# For each copy, by its path below FOLDER: its checksum, the file or archive that it
# came from, and that one's checksum.
_KEYS = "sha256", "original", "original sha256"
Record = dict[str, dict[str, str]]


def read_record(folder: Path) -> Record:
    """Return the copies that earlier runs put in this folder."""
    if not (path := folder / _RECORD).is_file():
        return {}
    try:
        return {
            name: {key: str(entry[key]) for key in _KEYS}
            for name, entry in json.loads(path.read_bytes()).items()
            if _stays_inside(name)
        }
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged, so the copies there cannot be told from other files. "
            f"Move or delete {folder}."
        ) from error


def check_writable(source: Path, out: Path) -> None:
    """Refuse, before any work, a folder that the copies cannot go to."""
    check_folder(folder := out / FOLDER)
    read_record(folder)
    if source.resolve().is_relative_to(folder.resolve()):
        raise ValueError(
            f"The pictures are in {folder}, where the copies would go. Choose another "
            "--out."
        )


def add_copies(
    transaction: Transaction, source: Path, clusters: Mapping[str, int], out: Path
) -> None:
    """Draft a copy of each picture, and the removal of those of earlier runs."""
    folder, checksum = out / FOLDER, cache(_checksum)
    earlier = read_record(folder)
    with pictures_at(source) as found:
        files = [file for file in found if file.name in clusters]
        _check_names(source, [file.name for file in files])
        entries = [_entry(file, checksum) for file in files]
        copied = {entry["sha256"] for entry in entries}
        spare = {
            name
            for name, entry in earlier.items()
            if checksum(folder / name) == entry["sha256"]
            and (
                entry["sha256"] in copied
                or checksum(Path(entry["original"])) == entry["original sha256"]
            )
        }
        kept = [n for n in earlier if n not in spare and (folder / n).exists()]
        record = {name: earlier[name] for name in kept}

        def is_free(name: str) -> bool:
            vacant = name in spare or not os.path.lexists(folder / name)
            return vacant and name not in record

        for file, entry in zip(files, entries, strict=True):
            name = _first_free(f"{clusters[file.name]}/{file.name}", is_free)
            _copy(file, transaction.draft(folder / name))
            record[name] = entry

    for name in sorted(spare - record.keys()):
        transaction.remove(folder / name, up_to=folder)
    if dropped := sum(earlier[name]["sha256"] not in copied for name in spare):
        warn(f"This removes {dropped} earlier copies, whose originals are still there.")
    if kept:
        warn(
            f"{len(kept)} file(s) from an earlier run, such as {folder / kept[0]}, "
            "were left, since they or their originals have changed or gone."
        )
    transaction.draft(folder / _RECORD).write_text(json.dumps(record), "ascii")


def recogniser(folder: Path) -> Callable[[str], bool]:
    """Return a test of whether a path below the folder is a copy, even a moved one."""
    record = read_record(folder)
    known = {entry["sha256"] for entry in record.values()}
    return lambda name: name in record or _checksum(folder / name) in known


def _check_names(source: Path, names: list[str]) -> None:
    for name, times in Counter(names).items():
        if times > 1 or not _stays_inside(name):
            raise ValueError(
                f"{source} has a name that is repeated or leads out of it, {name}. "
                "Unpack it first, or leave out --copy."
            )


def _first_free(name: str, is_free: Callable[[str], bool]) -> str:
    """Return the name, or the first free one of "name (2)", "name (3)" and so on."""
    path = PurePosixPath(name)
    numbered = (str(path.with_stem(f"{path.stem} ({n})")) for n in count(2))
    return name if is_free(name) else next(filter(is_free, numbered))


def _entry(file: File, checksum: Callable[[Path], str]) -> dict[str, str]:
    original = Path(str(file)).absolute()
    if original.is_file():
        own = checksum(original)
    else:  # it is in an archive
        original = Path(str(file.root)).absolute()
        with file.open() as stream:
            own = hashlib.sha256(stream.read()).hexdigest()
    return dict(zip(_KEYS, (own, str(original), checksum(original)), strict=True))


def _copy(file: File, draft: Path) -> None:
    with file.open() as stream, draft.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    if os.path.isfile(str(file)):  # people sort pictures by their dates
        status = os.stat(str(file))
        os.utime(draft, ns=(status.st_atime_ns, status.st_mtime_ns))


def _checksum(path: Path) -> str:
    """Return a file's checksum, or nothing if it cannot be read."""
    if os.path.isfile(path):
        with suppress(OSError), path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _stays_inside(name: str) -> bool:
    return not PurePath(name).anchor and ".." not in PurePath(name).parts
