"""The files that a command writes. Either all of them are replaced, or none."""

import csv
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from .._limits import require_module
from .._linalg import Array

LABELS, SHEET, COMPONENTS, MODEL = (
    "labels.csv",
    "clusters.png",
    "components.png",
    "model.joblib",
)
_HEADERS = "file,cluster", "file,cluster,distance"


def check_writable(labels: Path, *others: Path) -> None:
    """Refuse, before any work, to replace a folder or someone else's labels file."""
    for path in labels, *others:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Move it, or choose another --out.")
        if not (
            nearest := next(p for p in path.absolute().parents if p.exists())
        ).is_dir():
            raise ValueError(f"{nearest} is not a folder. Choose another --out.")
    if labels.exists():  # data sets often come with a file of this name
        with labels.open(encoding="utf-8-sig", errors="replace") as file:
            if file.readline().strip() not in _HEADERS:
                raise ValueError(
                    f"{labels} is not from this program. Choose another --out."
                )


def write_all(writers: Mapping[Path, Callable[[Path], Any]]) -> None:
    """Write each file aside, and move them into place once all are whole."""
    with ExitStack() as stack:
        drafts = {}
        for path, write in writers.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            folder = stack.enter_context(
                TemporaryDirectory(prefix=".", dir=path.parent)
            )
            drafts[path] = Path(folder) / path.name
            write(drafts[path])
        for path, draft in drafts.items():
            os.replace(draft, path)
    print("Wrote", ", ".join(map(str, writers)))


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
    """Fail now if the pictures cannot be drawn, and never open a window."""
    require_module("matplotlib", "matplotlib", "plot").use("Agg")


def save_figure(draw: Callable[[], Any], path: Path) -> None:
    """Save the figure of the axes that `draw` returns."""
    figure = draw().figure
    # A PNG's default compression costs a second on a large sheet, for 10% of its size.
    fast = {"pil_kwargs": {"compress_level": 3}} if path.suffix == ".png" else {}
    figure.savefig(path, dpi=120, **fast)
    require_module("matplotlib.pyplot", "matplotlib", "plot").close(figure)
