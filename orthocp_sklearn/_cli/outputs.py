"""The files that a command writes. Either all of them are replaced, or none."""

import csv
import errno
import mmap
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, Self

from .._core.aliases import Array
from .._core.limits import require_module
from ..datasets._decoding import pillow
from ..datasets._files import hidden_folder

LABELS, SHEET, COMPONENTS, MODEL = (
    "labels.csv",
    "clusters.png",
    "components.png",
    "model.joblib",
)

# What tells this program's files from others of the same names.
_OF_CLUSTER = "file,cluster", "file,cluster,distance"
_OF_LABEL = "file,cluster,distance,nearest"
_IN_A_MODEL = b"load_images_options_"
_SOFTWARE = "orthocp"
_DPI = 120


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
    """Refuse a path that is no folder, and cannot become one."""
    nearest = next(p for p in (folder, *folder.absolute().parents) if p.exists())
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is not a folder. Choose another --out.")


def is_result(path: Path) -> bool:
    """Return whether this program wrote the file. A model is not opened to see."""
    if not (path.is_file() and path.stat().st_size):
        return False
    if path.name == LABELS:
        return _header(path) in (*_OF_CLUSTER, _OF_LABEL)
    if path.name == MODEL:
        with (
            path.open("rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            return content.find(_IN_A_MODEL) >= 0
    if (software := _drawn_by(path)) == _SOFTWARE:
        return True
    # Up to version 0.3 the figures had no mark. They came as a pair, with their labels.
    other = path.with_name(COMPONENTS if path.name == SHEET else SHEET)
    return (
        software.startswith("Matplotlib")
        and _drawn_by(other) != _SOFTWARE
        and is_result(path.with_name(LABELS))
    )


def is_table_of_cluster(path: Path) -> bool:
    """Return whether this is a table that `cluster` wrote, and not `label`."""
    return path.is_file() and _header(path) in _OF_CLUSTER


def _header(path: Path) -> str:
    with path.open(encoding="utf-8-sig", errors="replace") as text:
        return text.readline().strip()


def _drawn_by(path: Path) -> str:
    """Return the program that drew a PNG of this program's resolution, or nothing."""
    with suppress(OSError), pillow().open(path, formats=["PNG"]) as image:
        if round(image.info.get("dpi", (0,))[0]) == _DPI:
            return str(image.info.get("Software"))
    return ""


class Transaction:
    """Files are drafted aside, and moved into place at the end of the `with` block.

    If a move fails, the earlier ones are undone.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._aside = hidden_folder(folder)
        self._drafts: dict[Path, Path | None] = {}  # None for a file to remove
        self._may_be_empty: set[Path] = set()
        self._numbers = count()

    def draft(self, path: Path) -> Path:
        """Return where to write what is to become `path`."""
        self._drafts[path] = draft = self._aside / f"{next(self._numbers)}{path.suffix}"
        return draft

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
            backup = self._aside / f"old {number} {path.name[-40:]}"
            begun.append((path, backup, draft))  # first, for a signal can come anywhere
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
                    continue  # this move was not made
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
        for folder in sorted(self._may_be_empty, reverse=True):  # the deepest first
            with suppress(OSError):
                folder.rmdir()


def _replace(source: Path, path: Path) -> None:
    try:
        os.replace(source, path)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        shutil.copy2(source, path)  # The path is on another disk.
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


def save_figure(ax: Any, path: Path) -> None:
    """Save the figure that these axes are in, and close it."""
    figure = ax.figure
    # A PNG's default compression costs a second on a large sheet, for 10% of its size.
    png = {"pil_kwargs": {"compress_level": 3}, "metadata": {"Software": _SOFTWARE}}
    figure.savefig(path, dpi=_DPI, **(png if path.suffix == ".png" else {}))
    require_module("matplotlib.pyplot", "matplotlib", "plot").close(figure)
