"""Many files into one array from 0 to 255, and the account of those that fail."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from math import inf, prod
from typing import Any

import numpy as np
from joblib import cpu_count
from numpy.typing import DTypeLike
from tqdm import tqdm

from ..._core.aliases import Array, Shape
from ..._core.limits import require_memory
from ..._core.threads import in_order
from ..._core.validation import check_flag
from ..._core.warnings import FewLevelsWarning, warn
from .decoding import BLACK, DecodedImage, decode, without_size_warning
from .files import File, Limits
from .header import pillow

_SECONDS_BEFORE_A_BAR = 2
# A message names at most so many of the files that cannot be read.
_MOST_NAMED = 20
# An image that keeps no more of the 256 levels has lost its detail.
_FEW_LEVELS = 16
# A hot pixel lies beyond all the others by so many times their range.
_HOT_PIXEL = 3
# Enough work to repay handing it to a thread.
_BATCH_PIXELS = 2**17
# The pixels on all threads together, which is half of the largest image allowed.
_PIXELS_AT_ONCE = 2**26
# An image and whether it is blank, or the reason that it could not be read.
_Outcome = tuple[DecodedImage, bool] | Exception


class UnknownRangeError(ValueError):
    """An image's type does not say which of its values is white."""

    problem = "its values are signed, of 32 bits, or floats outside 0 to 1"


def check_output(color: Any, dtype: DTypeLike) -> np.dtype[Any]:
    """Validate the arguments that say what form the images take."""
    check_flag(color, "color")
    dtype = np.dtype(dtype)
    if dtype.kind not in "iuf" or not np.can_cast(np.uint8, dtype):
        raise ValueError(f"dtype must be real and hold 0 to 255; got {dtype}.")
    return dtype


def with_progress(files: Sequence[File], label: str) -> tqdm:
    """Wrap files in a bar that shows only on a terminal, and if they take long."""
    return tqdm(files, label, unit="file", delay=_SECONDS_BEFORE_A_BAR, disable=None)


@dataclass(frozen=True)
class Failures:
    """The files that could not be read. They are skipped, or in the end an error."""

    skip: bool = False
    # The ways out, in the caller's terms: of any failure, and of an unknown range.
    way_out: str = ""
    if_unknown_range: str = 'need scale="data"'
    causes: dict[File, str] = field(default_factory=dict)

    @contextmanager
    def noting(self, file: File) -> Iterator[None]:
        """Note an error with this file, and go on to the next."""
        try:
            yield
        except (MemoryError, ImportError):
            raise
        except UnknownRangeError as error:
            self.causes[file] = f"{error.problem}, which {self.if_unknown_range}"
        except pillow().UnidentifiedImageError:
            self.causes[file] = "it is damaged, or in a format that Pillow lacks"
        except Exception as error:
            # zlib, zipfile and Pillow share no narrower class.
            self.causes[file] = str(error).rstrip(".")
        if len(self.causes) > _MOST_NAMED and not self.skip:
            self.report()

    def report(self, any_read: bool = True) -> None:
        """Raise if there were any, or warn if they may be skipped."""
        if not self.causes:
            return
        named = [f"Cannot read {file}: {cause}." for file, cause in self.causes.items()]
        text = "\n".join(named[:_MOST_NAMED])
        if len(named) > _MOST_NAMED:
            text += " There are more."
        if not (self.skip and any_read):
            them = "them" if len(named) > 1 else "it"
            raise ValueError(f"{text} Convert, replace or remove {them}.{self.way_out}")
        warn(f"Skipped {len(named)} file(s).\n{text}")


@dataclass(frozen=True)
class Decoder:
    """The form to give images, and where to note those that fail.

    A white shape on a transparent ground is blank on white. With `on_black` such an
    image goes on black instead, and otherwise it is noted in `blank`.
    """

    limits: Limits
    size: Shape | None
    color: bool
    failures: Failures
    # The most pixels that an image is expected to have.
    most_pixels: int
    on_black: bool = False
    blank: dict[File, None] = field(default_factory=dict)

    @contextmanager
    def each(
        self, files: Sequence[File], label: str, fixed: bool
    ) -> Iterator[Iterator[tuple[File, DecodedImage]]]:
        """Provide the images in order. Threads decode a few batches ahead.

        With `fixed`, an image's depth must say what is white.
        """
        step = max(1, _BATCH_PIXELS // self.most_pixels)
        room = _PIXELS_AT_ONCE // (step * self.most_pixels)
        n_workers = max(1, min(cpu_count(), room, -(-len(files) // step)))
        tasks = (
            partial(self._attempt_all, files[first : first + step], fixed)
            for first in range(0, len(files), step)
        )
        # Pillow's list of formats must be whole before threads read it.
        pillow().init()
        with (
            without_size_warning(),
            closing(in_order(tasks, n_workers)) as batches,
            with_progress(files, label) as bar,
        ):
            yield self._noted(zip(bar, chain.from_iterable(batches), strict=True))

    def _noted(
        self, outcomes: Iterable[tuple[File, _Outcome]]
    ) -> Iterator[tuple[File, DecodedImage]]:
        for file, outcome in outcomes:
            if isinstance(outcome, Exception):
                with self.failures.noting(file):
                    raise outcome
                continue
            decoded, is_blank = outcome
            if is_blank:
                self.blank[file] = None
            yield file, decoded

    def _attempt_all(self, files: Sequence[File], fixed: bool) -> list[_Outcome]:
        outcomes: list[_Outcome] = []
        for file in files:
            try:
                outcomes.append(self._decoded(file, fixed))
            except Exception as error:
                # `Failures` judges the error, in its turn.
                outcomes.append(error)
        return outcomes

    def _decoded(self, file: File, fixed: bool) -> tuple[DecodedImage, bool]:
        arguments = file, self.limits, self.size, self.color
        decoded = decode(*arguments)
        if fixed and decoded.white is None:
            raise UnknownRangeError
        if decoded.values.min() > (decoded.white or inf) * (1 - _FEW_LEVELS / 256):
            other = decode(*arguments, BLACK)
            if np.ptp(other.values) > np.ptp(decoded.values):
                return (other, False) if self.on_black else (decoded, True)
        return decoded, False

    def value_range(self, files: Sequence[File]) -> tuple[float, float]:
        """Return the least and the greatest value in all the images.

        A single pixel that lies far beyond all others, such as a hot one, is left out.
        """
        found = {}
        with self.each(files, "Measuring", fixed=False) as each_image:
            for file, decoded in each_image:
                ends = float(decoded.values.min()), float(decoded.values.max())
                found[file] = *ends, *(decoded.bulk or ends)
        if not found:
            return inf, -inf
        lows, highs, bulk_lows, bulk_highs = np.array([*found.values()]).T
        least, greatest = bulk_lows.min(), bulk_highs.max()
        if greatest > least:
            margin = _HOT_PIXEL * (greatest - least)
            # After resizing, a pixel has spread, and so its image's bulk stands in.
            lows = np.where(lows < least - margin, bulk_lows, lows)
            highs = np.where(highs > greatest + margin, bulk_highs, highs)
        _warn_if_one_sets_the_scale(list(found), lows, highs)
        return float(lows.min()), float(highs.max())

    def stack(
        self,
        files: Sequence[File],
        dtype: np.dtype[Any],
        ends: tuple[float, float] | None = None,
        *,
        if_mixed: str,
        if_large: str,
    ) -> Array:
        """Map `ends`, or each file's depth, to 0 and 255. `if_*` are ways out."""

        def allocate(shape: Shape) -> Array:
            shape = (len(files), *shape, 3) if self.color else (len(files), *shape)
            n_bytes = prod(shape) * dtype.itemsize
            require_memory(n_bytes, f"Loading images of shape {shape}", if_large)
            return np.empty(shape, dtype)

        read: list[File] = []
        images = allocate(self.size or (0, 0))
        clipped = []
        deep = []
        with self.each(files, "Loading", fixed=ends is None) as each_image:
            for file, decoded in each_image:
                values = decoded.values
                low, high = ends or (0, decoded.white or 0)
                images = images if read or self.size else allocate(values.shape[:2])
                if values.shape[:2] != images.shape[1:3]:
                    raise ValueError(
                        f"{file} has shape {values.shape[:2]}, but {read[0]} has "
                        f"{images.shape[1:3]}. {if_mixed}"
                    )
                if ends or values.dtype != np.uint8:
                    if values.min() < low or values.max() > high:
                        clipped.append(file)
                    values = np.clip(
                        (values - float(low)) * (255 / (high - low or 1)), 0, 255
                    )
                    deep += [] if ends else [values.min(), values.max()]
                    values = values if dtype.kind == "f" else np.rint(values)
                images[len(read)] = np.atleast_3d(values) if self.color else values
                read.append(file)
        self.failures.report(bool(read))
        if self.blank:
            warn(
                f"{len(self.blank)} image(s), such as {next(iter(self.blank))}, are "
                "blank, since they are white on a transparent ground and that becomes "
                "white too. Save them on a darker ground."
            )
        if clipped:
            warn(
                f"{len(clipped)} image(s), such as {clipped[0]}, have values outside "
                f"the scale {ends}. Those became 0 or 255."
            )
        if deep and dtype.kind != "f" and 0 < np.ptp(deep) < _FEW_LEVELS:
            warn(
                f"The images of over 8 bits use so little of their depth that only "
                f"{np.ptp(np.rint(deep)) + 1:.0f} of 256 levels are left.",
                FewLevelsWarning,
            )
        return images[: len(read)]


def _warn_if_one_sets_the_scale(files: list[File], lows: Array, highs: Array) -> None:
    for row in {int(lows.argmin()), int(highs.argmax())} if files[2:] else ():
        others = np.delete(highs, row).max() - np.delete(lows, row).min()
        if 0 < others < (highs.max() - lows.min()) * _FEW_LEVELS / 256:
            warn(
                f"{files[row]} has values far beyond those of all the other images, "
                f"which are left with under {_FEW_LEVELS} of 256 levels. Remove it."
            )
