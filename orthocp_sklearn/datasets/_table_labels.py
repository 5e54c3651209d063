"""The labels in one column of a table: cleaned, checked and put in order."""

import re
import unicodedata
from typing import Any

import numpy as np

from .._limits import require_module
from .._linalg import Array

# A number as spreadsheets and instruments write it: 1,5  1 000  <0.1  12%  $3  (4)
NUMBER_LIKE = re.compile(
    r"[<>≤≥$€£(=\"']*\s*[-+\u2212]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)\"-]?"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_OTHER_DATE = re.compile(
    rf"(\d{{4}}([/.-])\d\d?\2\d\d?|\d\d?([/.-])\d\d?\3(\d\d){{1,2}})( .*)?"
    rf"|(\d\d?\W+)?{_MONTH}\W+\d[\d\W]*|\d\d?\W+{_MONTH}",
    re.IGNORECASE,
)
_TOTALS = "total", "totals", "grand total"
_NUMBER_IN_TEXT = re.compile(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)")


def pandas() -> Any:
    """Return pandas, or say how to get it."""
    return require_module("pandas", "pandas", "tables")


def tidy(text: Any) -> Any:
    """Drop the spaces around text, and give accents one encoding."""
    if not isinstance(text, str):
        return text
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b")


def spelling_key(label: Any) -> Any:
    """Return what is left of text without its case, spacing, width and last stop."""
    if not isinstance(label, str):
        return label
    words = unicodedata.normalize("NFKC", tidy(label)).casefold().split()
    return " ".join(words).rstrip(".\0")


def natural_key(label: Any) -> list[Any]:
    """Return a key that puts "day -7" before "day 4", and that before "day 12"."""
    parts: list[Any] = _NUMBER_IN_TEXT.split(str(label).casefold())
    parts[1::2] = map(float, parts[1::2])
    return parts


def ordered_labels(column: Any, name: str, is_axis: bool) -> tuple[Array, Any]:
    """Return each row's place among the distinct labels, and those labels in order.

    Along a feature axis, text that is all numbers or all dates becomes those.
    """
    pd = pandas()
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    codes, found = pd.factorize(column, sort=categorical)
    labels = pd.Index([tidy(label) for label in found.tolist()], tupleize_cols=False)
    if (blank := np.append(labels == "", True)[codes]).any():
        raise ValueError(
            f"Column {name!r} has no label in {blank.sum()} row(s), such as the one "
            f"with index {column.index[blank.argmax()]}. Fill them in, or drop them."
        )
    if not is_axis and (totals := [x for x in labels if spelling_key(x) in _TOTALS]):
        raise ValueError(
            f"Column {name!r} has a row named {totals[0]!r}, which looks like a total "
            "and not a sample. Drop that row, or rename the sample."
        )
    if labels.inferred_type == "string" and not categorical:
        _require_one_spelling(labels.unique(), name)
        labels = _parsed(labels, name) if is_axis else labels
    if labels.inferred_type == "date":
        labels = pd.to_datetime(labels)
    if getattr(labels, "tz", None):
        labels = labels.tz_convert(None)  # NumPy holds only UTC
    if (
        labels.dtype.kind == "f"
        and np.all(np.abs(labels) < 2**53)
        and not np.any(labels.to_numpy() % 1)
    ):
        labels = labels.astype(np.int64)  # an empty row made floats of them
    distinct = labels.unique()
    if not categorical:
        numeric = labels.dtype.kind in "biufmM"
        distinct = (
            distinct.sort_values()
            if numeric
            else pd.Index(sorted(distinct, key=lambda x: (natural_key(x), str(x))))
        )
    return distinct.get_indexer(labels)[codes], distinct


def _require_one_spelling(labels: Any, name: str) -> None:
    seen: dict[str, str] = {}
    for label in labels.tolist():
        if (first := seen.setdefault(spelling_key(label), label)) != label:
            raise ValueError(
                f"Column {name!r} has both {first!r} and {label!r}, which differ only "
                "in case, spacing or the like. Spell them alike; or if they are two "
                "labels, make the column a categorical."
            )


def _parsed(labels: Any, name: str) -> Any:
    pd, texts = pandas(), labels.tolist()
    if all(map(_ISO_DATE.fullmatch, texts)):
        try:
            return pd.to_datetime(labels, format="ISO8601")
        except ValueError as error:
            raise ValueError(
                f"Column {name!r} has a date that cannot be read: {error}"
            ) from error
    if all(_ISO_DATE.fullmatch(text) or _OTHER_DATE.fullmatch(text) for text in texts):
        raise ValueError(
            f"Column {name!r} holds dates as text, such as {texts[0]!r}, which would "
            "not sort by time. Convert it with pandas.to_datetime(..., format=...), or "
            "make it a categorical in the right order."
        )
    if not all(map(NUMBER_LIKE.fullmatch, texts)) or any(
        re.match(r"0\d|.*\..*\.", t) for t in texts
    ):
        return labels  # names, or codes such as 007 and 1.1.1
    way_out = " If they are names, make the column a categorical."
    numbers = pd.Index(as_numbers(pd.Series(texts), name, way_out))
    return numbers if numbers.nunique() == labels.nunique() else labels  # 1.1 and 1.10


def as_numbers(column: Any, name: str, way_out: str = "") -> Array:
    """Return a column as floats, with NaN where it is empty."""
    pd = pandas()
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype.kind in "cmM":
        raise ValueError(f"Column {name!r} must hold real numbers, not {column.dtype}.")
    cells = column.astype(object).map(tidy).replace("", None)
    numbers = pd.to_numeric(cells, errors="coerce")
    if (bad := numbers.isna() & cells.notna()).any():
        raise ValueError(
            f"Column {name!r} holds text such as {cells[bad].iloc[0]!r} where numbers "
            "should be. Read the file with decimal=, thousands= or na_values= set to "
            f"suit it, or convert or drop the column.{way_out}"
        )
    return numbers.to_numpy(np.float64, na_value=np.nan)
