"""`--copy`: a folder of pictures for each cluster, and the record of what is there.

Only a file that is in the record, and still has the recorded checksum, is ever replaced
or deleted.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path, PurePath

from .._warnings import warn
from ..datasets._files import File
from ..datasets._images import pictures_at
from .outputs import Transaction, check_folder

FOLDER = "clusters"
_RECORD = ".orthocp-copies.json"

Record = dict[str, dict[str, str]]  # by path below FOLDER: "sha256" and "original"


def read_record(folder: Path) -> Record:
    """Return the copies that earlier runs put in this folder."""
    if not (path := folder / _RECORD).is_file():
        return {}
    try:
        return {
            name: {key: str(entry[key]) for key in ("sha256", "original")}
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
    folder, record = out / FOLDER, {}
    earlier = read_record(folder)
    intact = {n for n in earlier if _checksum(folder / n) == earlier[n]["sha256"]}
    with pictures_at(source) as files:
        for file in (file for file in files if file.name in clusters):
            name = f"{clusters[file.name]}/{file.name}"
            if not _stays_inside(file.name) or name in record:
                raise ValueError(
                    f"{source} has a name that is repeated or leads out of it, "
                    f"{file.name}. Unpack it first, or leave out --copy."
                )
            if os.path.lexists(folder / name) and name not in intact:
                raise ValueError(
                    f"{folder / name} is not a copy as this program left it. Move it, "
                    "or choose another --out."
                )
            record[name] = _copy(file, transaction.draft(folder / name))

    copied, kept = {entry["sha256"] for entry in record.values()}, []
    for name in sorted(earlier.keys() - record.keys()):
        entry = earlier[name]
        has_twin = entry["sha256"] in copied or os.path.exists(entry["original"])
        if name in intact and has_twin:
            transaction.remove(folder / name, up_to=folder)
        elif (folder / name).exists():
            record[name] = entry
            kept.append(folder / name)
    if kept:
        warn(
            f"{len(kept)} file(s) from an earlier run, such as {kept[0]}, were left as "
            "they are, since they were changed or their originals are gone."
        )
    transaction.draft(folder / _RECORD).write_text(json.dumps(record), "ascii")


def _copy(file: File, draft: Path) -> dict[str, str]:
    with file.open() as stream, draft.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    original = Path(str(file))
    if original.is_file():  # people sort pictures by their dates
        status = original.stat()
        os.utime(draft, ns=(status.st_atime_ns, status.st_mtime_ns))
    else:  # it is in an archive
        original = Path(str(file.root))
    return {"sha256": _checksum(draft), "original": str(original.absolute())}


def _checksum(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stays_inside(name: str) -> bool:
    return not PurePath(name).anchor and ".." not in PurePath(name).parts
