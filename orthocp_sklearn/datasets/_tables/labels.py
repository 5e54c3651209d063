"""The labels in one column of a table: cleaned, checked and put in order."""

import re
import unicodedata
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..._core.aliases import Array
from ..._core.text import in_natural_order
from ..._core.warnings import warn
from ..._data.times import in_utc
from .inputs import pandas

# A number as spreadsheets and instruments write it: 1,5  1 000  <0.1  12%  $3  (4)
NUMBER_LIKE = re.compile(
    r"[<>≤≥$€£(=\"']*\s*[-+\u2212]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)\"-]?"
)
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    "|sep(t|tember)?|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_TIME = r"(?:,?[T ](?P<time>\d\d?:\d\d.*))?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
# These have a year of four digits, and leave no doubt which number is the day.
_PLAIN_DATES = [
    re.compile(pattern + _TIME, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?P<mark>[/.-])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?:{_DAY}\W*)?(?P<month>{_MONTH})\W*(?P<year>\d{{4}})",
        rf"(?P<month>{_MONTH})\W*{_DAY}\W+(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})\W*(?P<month>{_MONTH})\W*{_DAY}",
    )
]
_MONTHS = "janfebmaraprmayjunjulaugsepoctnovdec"
_WITH_ZONE = re.compile(r":.*[-+Z]")
_OTHER_DATE = re.compile(
    rf"(\d{{4}}([/.-])\d\d?\2\d\d?|\d\d?([/.-])\d\d?\3(\d\d){{1,2}})( .*)?"
    rf"|(\d\d?\W+)?{_MONTH}\W+\d[\d\W]*|\d\d?\W+{_MONTH}",
    re.IGNORECASE,
)
# "Oct-4" is a gene, and "1.2.10" a code.
_SURELY_A_DATE = re.compile(r"\d{4}|/.*/")
# A number with more digits than a float can keep.
_TOO_MANY_DIGITS = re.compile(r"[-+]?\d{16,}")
# The relative error that a few hundred additions of floats can leave.
_ROUNDING = 1e-13
TRUTHS = {"false": 0, "true": 1}
_TOTALS = "total", "totals", "grand total"


def spelling_key(label: Any) -> Any:
    """Return what is left of text without its case, spacing, width and last stop."""
    if not isinstance(label, str):
        return label
    words = unicodedata.normalize("NFKC", label).casefold().split()
    return " ".join(words).rstrip(".\0")


def ordered_labels(column: Any, name: str, is_axis: bool) -> tuple[Array, Any]:
    """Return each row's place among the distinct labels, and those labels in order.

    Along a feature axis, text that is all numbers or all dates becomes those.
    """
    pd = pandas()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        found = column.cat.categories
        ordered = column.cat.ordered
    else:
        codes, found = pd.factorize(column)
        ordered = False
    labels = pd.Index(found.tolist(), tupleize_cols=False)
    if (blank := codes < 0).any():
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
    if labels.inferred_type in ("string", "mixed", "mixed-integer") and not ordered:
        _check_spelling(labels, name)
    if labels.inferred_type == "string" and is_axis and not ordered:
        labels = _parsed(labels, name)
    if (labels := in_utc(labels)).dtype.kind == "f":
        numbers = _without_rounding(labels.to_numpy())
        # In pandas, an empty row makes floats of whole numbers.
        whole = np.all(np.abs(numbers) < 2**53) and not np.any(numbers % 1)
        labels = pd.Index(numbers.astype(np.int64) if whole else numbers)
    distinct = labels.unique()
    if not ordered and labels.dtype.kind in "biufmM":
        distinct = distinct.sort_values()
    elif not ordered:
        distinct = pd.Index(in_natural_order(distinct))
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
    # A label may be infinite.
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        # Beside a zero, only the next label shows how large a rounding is.
        sizes = maximum_filter1d(sizes, 3)
        close = np.diff(values) <= _ROUNDING * np.maximum(sizes[1:], sizes[:-1])
        fractional = values % 1 > 0
        single = values.astype(np.float32)
    fractional = fractional[1:] | fractional[:-1]
    for i in np.flatnonzero(fractional & (single[1:] == single[:-1])):
        # One of the two may be the other after a trip through float32.
        close[i] |= {*values[i : i + 2]} == {float(single[i]), float(str(single[i]))}
    if (close := close & fractional).any():
        for run in np.split(values, np.flatnonzero(~close) + 1):
            run[:] = min(run, key=lambda number: len(str(number)))
    return values[codes]


def _is_code(text: str) -> bool:
    """Return whether digits are no number, as in 007, 1.1.1 or a long barcode."""
    return bool(re.match(r"0\d|.*\..*\.", text) or _TOO_MANY_DIGITS.fullmatch(text))


def _as_iso(text: str) -> str | None:
    """Spell an unambiguous date as ISO 8601 does. Return None for other text."""
    matches = (pattern.fullmatch(text) for pattern in _PLAIN_DATES)
    found = next(filter(None, matches), None)
    if not found:
        return None
    month = found["month"].lower()
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) // 3 + 1
    date = f"{found['year']}-{number:02}-{int(found['day'] or 1):02}"
    hour, _, rest = (found["time"] or "").partition(":")
    return f"{date} {hour:0>2}:{rest}" if hour else date


def _parsed(labels: Any, name: str) -> Any:
    pd = pandas()
    texts = labels.tolist()
    if all(dates := list(map(_as_iso, texts))):
        try:
            if len({bool(_WITH_ZONE.search(str(date))) for date in dates}) > 1:
                raise ValueError("only some times have a zone. Give all one, or none.")
            return pd.to_datetime(dates, format="ISO8601", utc=True)
        except ValueError as error:
            raise ValueError(
                f"Column {name!r} has a date that cannot be read: {error}"
            ) from error
    if all(_as_iso(text) or _OTHER_DATE.fullmatch(text) for text in texts):
        way_out = (
            f"such as {texts[0]!r}, which would not sort by time. Convert them with "
            "pandas.to_datetime(..., format=...), or make them a categorical in the "
            "right order."
        )
        if all(map(_SURELY_A_DATE.search, texts)):
            raise ValueError(f"Column {name!r} holds dates as text, {way_out}")
        warn(f"The labels of {name!r} are kept as typed. They may be dates, {way_out}")
        return labels
    if not all(map(NUMBER_LIKE.fullmatch, texts)) or any(map(_is_code, texts)):
        return labels
    way_out = " If they are names, make the column a categorical."
    numbers = pd.Index(_parsed_numbers(labels, name, way_out))
    # As numbers, 1.1 and 1.10 would be one label.
    return numbers if numbers.nunique() == labels.nunique() else labels


def as_numbers(column: Any, name: str) -> Array:
    """Return a column as floats, with NaN where it is empty."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    if column.dtype.kind in "cmM":
        raise ValueError(f"Column {name!r} must hold real numbers, not {column.dtype}.")
    numbers = _parsed_numbers(column.cat.categories, name)
    return np.append(numbers, np.nan)[column.cat.codes]


def _parsed_numbers(labels: Any, name: str, way_out: str = "") -> Array:
    cells = [TRUTHS.get(spelling_key(label), label) for label in labels]
    numbers = pandas().to_numeric(pandas().Series(cells, dtype=object), errors="coerce")
    if numbers.hasnans:
        first = cells[numbers.isna().argmax()]
        raise ValueError(
            f"Column {name!r} holds text such as {first!r} where "
            "numbers should be. Read the file with decimal=, thousands= or na_values= "
            f"set to suit it, or convert or drop the column.{way_out}"
        )
    return numbers.to_numpy(np.float64)
