"""`--copy`: a folder of images for each cluster, and the record of what is there.

A file is replaced or deleted only if it is in the record, still has the recorded
checksum, and is not the last copy of its image.
"""

import hashlib
import json
import os
import shutil
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path, PurePath

from .._core.warnings import warn
from ..datasets._images.files import File
from ..datasets._images.files import checksum as uncached_checksum
from ..datasets._images.loading import images_at
from .outputs import Transaction, check_folder, first_free

FOLDER = "clusters"
_RECORD = ".orthocp-copies.json"

# For each copy, by its path below FOLDER: its checksum, the file or archive that it
# came from, that one's checksum, and the checksum of the model that placed it.
_KEYS = "sha256", "original", "original sha256"
# The value of this key is empty for copies that were made before it was recorded.
_MODEL = "model sha256"
Entry = dict[str, str]
Record = dict[str, Entry]
Checksum = Callable[[Path], str]


def has_record(folder: Path) -> bool:
    """Return whether this is a folder of copies, whatever it is called now."""
    return os.path.isfile(folder / _RECORD)


def read_record(folder: Path) -> Record:
    """Return the copies that earlier runs put in this folder."""
    if not has_record(folder):
        return {}
    try:
        return {
            name: {key: str(entry[key]) for key in _KEYS}
            | {_MODEL: entry.get(_MODEL, "")}
            for name, entry in json.loads((folder / _RECORD).read_bytes()).items()
            if _stays_inside(name)
        }
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{folder / _RECORD} is damaged, so the copies there cannot be told from "
            f"other files. Move or delete {folder}."
        ) from error


def check_writable(source: Path, out: Path) -> None:
    """Refuse, before any work, a folder that the copies cannot go to."""
    check_folder(folder := out / FOLDER)
    read_record(folder)
    for path in folder.glob("*"):
        if path.name.isdecimal():
            # A cluster of that number would need this name.
            check_folder(path)
    if source.resolve().is_relative_to(folder.resolve()):
        raise ValueError(
            f"The images are in {folder}, where the copies would go. Choose another "
            "--out."
        )


def add_copies(
    transaction: Transaction,
    source: Path,
    clusters: Mapping[str, int],
    out: Path,
    model: Path,
    adding: bool,
) -> int:
    """Draft copies of the images, and return how many.

    With `adding`, they join the same model's earlier copies, and images that are
    there already are left out. Any other earlier copies are replaced.
    """
    folder = out / FOLDER
    checksum = cache(uncached_checksum)
    earlier = read_record(folder)
    outdated = {
        name: entry
        for name, entry in earlier.items()
        if not adding or entry[_MODEL] not in ("", checksum(model))
    }
    record = _still_there(folder, earlier, outdated, checksum)
    present = {entry["sha256"] for entry in record.values()}
    with images_at(source) as found:
        files = [file for file in found if file.name in clusters]
        _check_names(source, [file.name for file in files])
        entries = [_entry(f, checksum) | {_MODEL: checksum(model)} for f in files]
        copied = {entry["sha256"] for entry in entries}
        spare = {
            n for n, e in outdated.items() if _is_spare(folder, n, e, copied, checksum)
        }
        kept = [n for n in outdated if n not in spare and (folder / n).exists()]
        record |= {name: outdated[name] for name in kept}
        checked = cache(check_folder)
        taken = set(map(_folded, record))

        def is_free(name: str) -> bool:
            vacant = name in spare or not os.path.lexists(folder / name)
            return vacant and _folded(name) not in taken

        new = [
            pair
            for pair in zip(files, entries, strict=True)
            if pair[1]["sha256"] not in present
        ]
        for file, entry in new:
            checked((folder / str(clusters[file.name]) / file.name).parent)
            name = first_free(f"{clusters[file.name]}/{file.name}", is_free)
            _copy(file, Path(entry["original"]), transaction.draft(folder / name))
            record[name] = entry
            taken.add(_folded(name))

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
    return len(new)


def _still_there(
    folder: Path, earlier: Record, outdated: Record, checksum: Checksum
) -> Record:
    """Return the copies that are not outdated, and that the user has not deleted.

    One that was edited, or moved within the folder, is still there.
    """
    current = {name: entry for name, entry in earlier.items() if name not in outdated}
    gone = {name for name in current if not (folder / name).exists()}
    paths = folder.rglob("*") if gone else ()
    moved = {
        checksum(p) for p in paths if p.relative_to(folder).as_posix() not in earlier
    }
    return {n: e for n, e in current.items() if n not in gone or e["sha256"] in moved}


def _is_spare(
    folder: Path, name: str, entry: Entry, copied: set[str], checksum: Checksum
) -> bool:
    """Return whether a copy is unchanged, and its image will survive without it."""
    original = Path(entry["original"])
    if checksum(folder / name) != entry["sha256"]:
        return False
    # A tool that removes duplicates may have made the original a link to this copy.
    if Path(os.path.realpath(original)).is_relative_to(folder.resolve()):
        return False
    return entry["sha256"] in copied or checksum(original) == entry["original sha256"]


def _folded(name: str) -> str:
    """Return a name as the disks of Windows and macOS compare it."""
    return unicodedata.normalize("NFC", name).casefold()


def _check_names(source: Path, names: list[str]) -> None:
    for name, times in Counter(names).items():
        if times > 1 or not _stays_inside(name):
            raise ValueError(
                f"{source} has a name that is repeated or leads out of it, {name}. "
                "Unpack it first, or leave out --copy."
            )


def _entry(file: File, checksum: Checksum) -> Entry:
    original = Path(str(file)).absolute()
    if original.is_file():
        own = checksum(original)
    else:
        # The file is in an archive.
        original = Path(str(file.root)).absolute()
        with file.open() as stream:
            own = hashlib.sha256(stream.read()).hexdigest()
    return dict(zip(_KEYS, (own, str(original), checksum(original)), strict=True))


def _copy(file: File, original: Path, draft: Path) -> None:
    """Copy an image, for no more readers than the file or archive that it is from."""
    status = original.stat()
    mode = status.st_mode & 0o066
    if status.st_gid != draft.parent.stat().st_gid:
        # The members of another group count as others.
        mode &= 0o006 | (mode << 3)
    opener = partial(os.open, mode=0o600 | mode)
    with file.open() as stream, open(draft, "wb", opener=opener) as copy:
        shutil.copyfileobj(stream, copy)
    if os.path.isfile(str(file)):
        # People sort images by their dates.
        os.utime(draft, ns=(status.st_atime_ns, status.st_mtime_ns))


def _stays_inside(name: str) -> bool:
    return not PurePath(name).anchor and ".." not in PurePath(name).parts
