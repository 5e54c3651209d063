"""The labels in one column of a table: cleaned, checked and put in order."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._limits import require_module
from .._linalg import Array
from .._warnings import warn

# A number as spreadsheets and instruments write it: 1,5  1 000  <0.1  12%  $3  (4)
NUMBER_LIKE = re.compile(
    r"[<>≤≥$€£(=\"']*\s*[-+\u2212]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)\"-]?"
)
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    "|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_OTHER_DATE = re.compile(
    rf"(\d{{4}}([/.-])\d\d?\2\d\d?|\d\d?([/.-])\d\d?\3(\d\d){{1,2}})( .*)?"
    rf"|(\d\d?\W+)?{_MONTH}\W+\d[\d\W]*|\d\d?\W+{_MONTH}",
    re.IGNORECASE,
)
_SURELY_A_DATE = re.compile(r"\d{4}|/.*/")  # "Oct-4" is a gene, and "1.2.10" a code
_TOO_MANY_DIGITS = re.compile(r"[-+]?\d{16,}")  # for a float to keep
_ROUNDING = 1e-13  # relative: what a few hundred additions of floats can leave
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
    parts[1::2] = map(Decimal, parts[1::2])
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
        warn(
            f"Column {name!r} has a row named {totals[0]!r}, which is taken for a "
            "sample. If it is a total, drop that row."
        )
    if labels.inferred_type.startswith("mixed"):
        _require_one_type(labels, name)
    if labels.inferred_type in ("string", "mixed", "mixed-integer") and not categorical:
        _check_spelling(labels.unique(), name)
    if labels.inferred_type == "string" and not categorical:
        labels = _parsed(labels, name) if is_axis else labels
    if labels.inferred_type == "date":
        labels = pd.to_datetime(labels)
    if getattr(labels, "tz", None):
        labels = labels.tz_convert(None)  # NumPy holds only UTC
    if labels.dtype.kind == "f":
        labels = pd.Index(_without_rounding(labels.to_numpy()))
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


def _require_one_type(labels: Any, name: str) -> None:
    """Refuse a label that is there both as text and as a number or a date."""
    others = {}
    for label in (x for x in labels if not isinstance(x, str)):
        whole = isinstance(label, float) and label.is_integer()
        for text in str(label), str(int(label) if whole else label), f"{label}.0":
            others[text] = others[text.removesuffix(" 00:00:00")] = label
    for text in (x for x in labels if isinstance(x, str) and x in others):
        raise ValueError(
            f"Column {name!r} has both {others[text]!r} and the text {text!r}, as can "
            "happen when files are joined. Convert it to one type, as with "
            "pandas.to_numeric."
        )


def _check_spelling(labels: Any, name: str) -> None:
    seen: dict[str, str] = {}
    for label in labels.tolist():
        if (first := seen.setdefault(spelling_key(label), label)) != label:
            warn(
                f"{name!r} has both {first!r} and {label!r}, which differ only in "
                "case, spacing or the like. They are kept apart. If they are one "
                "label, spell them alike. A categorical column gets no such warning."
            )
            return


def _without_rounding(labels: Array) -> Array:
    """Give numbers that differ only by rounding, as 0.3 and 0.1 * 3 do, one value."""
    values, codes = np.unique(labels, return_inverse=True)
    with np.errstate(invalid="ignore", over="ignore"):  # a label may be infinite
        sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        # Beside a zero, only the next label shows how large a rounding is.
        sizes = maximum_filter1d(sizes, 3)
        close = np.diff(values) <= _ROUNDING * np.maximum(sizes[1:], sizes[:-1])
        fractional, single = values % 1 > 0, values.astype(np.float32)
    fractional = fractional[1:] | fractional[:-1]
    for i in np.flatnonzero(fractional & (single[1:] == single[:-1])):
        # One of the two may be the other after a trip through float32.
        close[i] |= {*values[i : i + 2]} == {float(single[i]), float(str(single[i]))}
    if (close := close & fractional).any():
        for run in np.split(values, np.flatnonzero(~close) + 1):
            run[:] = min(run, key=lambda number: len(str(number)))
    return values[codes]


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
        way_out = (
            f"such as {texts[0]!r}, which would not sort by time. Convert them with "
            "pandas.to_datetime(..., format=...), or make them a categorical in the "
            "right order."
        )
        if all(map(_SURELY_A_DATE.search, texts)):
            raise ValueError(f"Column {name!r} holds dates as text, {way_out}")
        warn(f"The labels of {name!r} are kept as typed. They may be dates, {way_out}")
        return labels
    if not all(map(NUMBER_LIKE.fullmatch, texts)) or any(
        re.match(r"0\d|.*\..*\.", t) or _TOO_MANY_DIGITS.fullmatch(t) for t in texts
    ):
        return labels  # names, or codes such as 007, 1.1.1 and long barcodes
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
