"""The files that a command writes. Either all of them are replaced, or none."""

import csv
import errno
import mmap
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path, PurePosixPath
from typing import Any, Self

from .._core.aliases import Array
from .._core.limits import require_module
from .._core.warnings import warn
from ..datasets._images.files import checksum, hidden_folder, hidden_folders
from ..datasets._images.header import pillow

LABELS = "labels.csv"
SHEET = "clusters.png"
COMPONENTS = "components.png"
MODEL = "model.joblib"

NEW_SHEET = "labelled.png"

# What tells this program's files from others of the same names.

# The example's header, which a user's own table may well have too.
_OF_EXAMPLE = "file,cluster"
_OF_CLUSTER = _OF_EXAMPLE, "file,cluster,distance"
_OF_LABEL = "file,cluster,distance,nearest", "file,cluster,distance,nearest,unfamiliar"
# The key, in the example's sheet, for the checksum of the table that goes with it.
_TABLE_KEY = "Table SHA-256"
_IN_A_MODEL = b"load_images_options_"
_SOFTWARE = "orthocp"
# This begins the name of an earlier result, while it is being replaced.
_BACKUP = "old "
_DPI = 120
# The most bytes in a file's name, and the most letters in its suffix.
_LONGEST_NAME = 255
_LONGEST_SUFFIX = 16


def check_writable(*paths: Path) -> None:
    """Refuse, before any work, to replace a folder or someone else's file."""
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Move it, or choose another --out.")
        check_folder(path.parent)
        usual_name = path.name in (LABELS, SHEET, COMPONENTS, MODEL)
        if usual_name and path.exists() and not is_result(path):
            raise ValueError(
                f"{path} is not from this program. Move it, or choose another --out."
            )


def check_folder(folder: Path) -> None:
    """Refuse a path that is no folder to write in, and cannot become one."""
    nearest = next(p for p in (folder, *folder.parents) if os.path.lexists(p))
    if not nearest.is_dir():
        raise ValueError(
            f"{nearest} is not a folder. Move it, or choose another --out."
        )
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(
            f"Cannot write to {nearest}. Allow that, or choose another --out."
        )


def is_result(path: Path) -> bool:
    """Return whether this program wrote the file. A model is not opened to see."""
    if not (path.is_file() and path.stat().st_size):
        return False
    if path.name == LABELS:
        if (header := _header(path)) == _OF_EXAMPLE:
            maker_of_sheet = _info(path.with_name(SHEET)).get("Software", "")
            return maker_of_sheet.startswith((_SOFTWARE, "Matplotlib"))
        return header in (*_OF_CLUSTER, *_OF_LABEL)
    if path.name == MODEL:
        with (
            path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            return content.find(_IN_A_MODEL) >= 0
    software = _info(path).get("Software", "")
    if software == _SOFTWARE or path.name not in (SHEET, COMPONENTS):
        return software == _SOFTWARE
    # Up to version 0.3 the figures had no mark. They came as a pair, with their labels.
    other = path.with_name(COMPONENTS if path.name == SHEET else SHEET)
    return (
        software.startswith("Matplotlib")
        and _info(other).get("Software") != _SOFTWARE
        and is_result(path.with_name(LABELS))
    )


def is_table_of_cluster(path: Path) -> bool:
    """Return whether this is a table that `cluster` wrote, and not `label`."""
    return path.is_file() and _header(path) in _OF_CLUSTER


def _header(path: Path) -> str:
    with path.open(encoding="utf-8-sig", errors="replace") as text:
        return text.readline().strip()


def may_be_the_users(table: Path) -> bool:
    """Return whether a table has the example's header, but may not be its own."""
    recorded = _info(table.with_name(SHEET)).get(_TABLE_KEY)
    return (
        table.is_file()
        and _header(table) == _OF_EXAMPLE
        and recorded != checksum(table)
    )


def _info(path: Path) -> dict[str, Any]:
    """Return the metadata of a PNG of this program's resolution, or nothing."""
    with suppress(OSError), pillow().open(path, formats=["PNG"]) as image:
        if round(image.info.get("dpi", (0,))[0]) == _DPI:
            return dict(image.info)
    return {}


def first_free(name: str, is_free: Callable[[str], bool]) -> str:
    """Return the name, or the first free one of "name (2)", "name (3)" and so on.

    A name that is too long for a disk is shortened.
    """
    path = PurePosixPath(name)

    def with_ending(number: str) -> str:
        ending = number + path.suffix if len(path.suffix) <= _LONGEST_SUFFIX else number
        stem = path.name.removesuffix(ending[len(number) :])
        while len(os.fsencode(stem + ending)) > _LONGEST_NAME:
            stem = stem[:-1]
        return str(path.with_name(stem + ending))

    numbers = chain([""], (f" ({n})" for n in count(2)))
    return next(filter(is_free, map(with_ending, numbers)))


class Transaction:
    """Files are drafted aside, and moved into place at the end of the `with` block.

    If a move fails, the earlier ones are undone.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._aside = hidden_folder(folder)
        # The draft of each file, or None for a file to remove.
        self._drafts: dict[Path, Path | None] = {}
        self._may_be_empty: set[Path] = set()
        self._numbers = count()

    def draft(self, path: Path) -> Path:
        """Return where to write what is to become `path`."""
        suffix = path.suffix[:_LONGEST_SUFFIX]
        draft = self._aside / f"{next(self._numbers)}{suffix}"
        self._drafts[path] = draft
        return draft

    def keep(self, path: Path, name: str) -> None:
        """Keep a file that is to be replaced, under this name or the next free one."""
        kept = path.with_name(
            first_free(name, lambda n: not os.path.lexists(path.with_name(n)))
        )
        shutil.copy2(path, self.draft(kept))
        warn(f"{path} is replaced. Its earlier content is kept as {kept}.")

    def remove(self, path: Path, up_to: Path) -> None:
        """Remove a file too, with the folders below `up_to` that it leaves empty."""
        self._drafts[path] = None
        self._may_be_empty |= set(path.parents) - {up_to, *up_to.parents}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: Any, *_: Any) -> None:
        begun: list[tuple[Path, Path, Path | None]] = []
        try:
            if error_type is None:
                self._move_all(begun)
        except BaseException:
            self._undo(begun)
            self._clean_up()
            raise
        self._clean_up()

    def _move_all(self, begun: list[tuple[Path, Path, Path | None]]) -> None:
        for number, (path, draft) in enumerate(self._drafts.items()):
            backup = self._aside / f"{_BACKUP}{number} {path.name[-40:]}"
            # The move is noted before it is made, for a signal can come anywhere.
            begun.append((path, backup, draft))
            if draft is None:
                shutil.move(path, backup)
            else:
                self._may_be_empty |= {p for p in path.parents if not p.exists()}
                path.parent.mkdir(parents=True, exist_ok=True)
                if path.exists():
                    shutil.copy2(path, backup)
                _replace(draft, path)

    def _undo(self, begun: list[tuple[Path, Path, Path | None]]) -> None:
        try:
            for path, backup, draft in reversed(begun):
                if (path if draft is None else draft).exists():
                    # This move was not made.
                    continue
                if backup.exists():
                    _replace(backup, path)
                else:
                    path.unlink(missing_ok=True)
        except OSError as error:
            raise OSError(
                f"{error}. Not all the earlier results could be put back. The others "
                f"are in {self._aside}."
            ) from error

    def _clean_up(self) -> None:
        shutil.rmtree(self._aside, ignore_errors=True)
        # The deepest folders go first.
        for folder in sorted(self._may_be_empty, reverse=True):
            with suppress(OSError):
                folder.rmdir()


def remove_old_drafts(folder: Path) -> None:
    """Remove what killed runs have left. The caller must hold the folder's lock."""
    for aside in hidden_folders(folder):
        if any(aside.glob(f"{_BACKUP}*")):
            warn(
                f"A run was stopped while it replaced its results. The earlier ones "
                f"are in {aside}. Remove that folder once you have what you need."
            )
        else:
            shutil.rmtree(aside, ignore_errors=True)


def _replace(source: Path, path: Path) -> None:
    try:
        os.replace(source, path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        # The path is on another disk.
        shutil.copy2(source, path)
        source.unlink()


def write_labels(
    names: Sequence[str], columns: Mapping[str, Array], path: Path
) -> None:
    """Write a row for each file. Excel needs the byte-order mark to read UTF-8."""
    with path.open(
        "w", encoding="utf-8-sig", errors="surrogateescape", newline=""
    ) as file:
        rows = zip(map(_as_text, names), *columns.values(), strict=True)
        csv.writer(file).writerows([["file", *columns], *rows])


def _as_text(name: str) -> str:
    """Put ./ before a name that a spreadsheet could take for a formula or a number."""
    numeric = name[0].isdigit() and not name[-1].isalpha()
    return f"./{name}" if numeric or name[0] in "=+-@ \t\r\n" else name


def require_matplotlib() -> None:
    """Fail now if the images cannot be drawn, and never open a window."""
    require_module("matplotlib", "matplotlib", "plot").use("Agg")


def save_figure(ax: Any, path: Path, table: Path | None = None) -> None:
    """Save the figure of these axes, with any table's checksum, and close it."""
    marks = {"Software": _SOFTWARE} | ({_TABLE_KEY: checksum(table)} if table else {})
    figure = ax.figure
    # A PNG's default compression costs a second on a large sheet, for 10% of its size.
    png = {"pil_kwargs": {"compress_level": 3}, "metadata": marks}
    figure.savefig(path, dpi=_DPI, **(png if path.suffix == ".png" else {}))
    require_module("matplotlib.pyplot", "matplotlib", "plot").close(figure)
