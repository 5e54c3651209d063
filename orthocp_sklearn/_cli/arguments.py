"""The flags that the command and the example script share, and their mistakes."""

import argparse
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NoReturn

_MISTAKES = ImportError, MemoryError, OSError, UserWarning, ValueError


class Parser(argparse.ArgumentParser):
    """Reports every mistake and warning in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {' '.join(message.splitlines())}\n")

    def run(
        self,
        action: Callable[[argparse.Namespace], None],
        arguments: Sequence[str] | None,
    ) -> None:
        """Parse the arguments, and act on them."""
        # The encoding of a stream may lack some letters.
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        options = self.parse_args(arguments)
        with warnings.catch_warnings(), _printing_last(), _stopping_as_by_ctrl_c():
            warnings.showwarning = lambda text, *_, **__: self._warn(text)
            try:
                action(options)
            except _MISTAKES as error:
                self.error(str(error) or "out of memory. Pass fewer images.")
            except KeyboardInterrupt as stop:
                number = stop.number if isinstance(stop, _Stop) else signal.SIGINT
                self.exit(128 + number, f"{self.prog}: interrupted\n")

    def _warn(self, text: Any) -> None:
        # Nobody may be reading any more.
        with suppress(OSError):
            print(f"{self.prog}: warning: {text}", file=sys.stderr)


@contextmanager
def _printing_last() -> Iterator[None]:
    """Hold back what is printed, so that a closed pipe cannot cost the results."""
    report = io.StringIO()
    try:
        with redirect_stdout(report):
            yield
    finally:
        try:
            print(report.getvalue(), end="", flush=True)
        except OSError:
            # The pipe is closed. Keep Python from flushing it at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class _Stop(KeyboardInterrupt):
    """A signal other than Ctrl-C's has asked the program to end."""

    def __init__(self, number: int) -> None:
        self.number = number


@contextmanager
def _stopping_as_by_ctrl_c() -> Iterator[None]:
    """Have SIGTERM and SIGHUP unwind the stack, unless they are ignored or handled."""
    known = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP") if hasattr(signal, n)]
    can_handle = threading.current_thread() is threading.main_thread()
    taken = [n for n in known if can_handle and signal.getsignal(n) == signal.SIG_DFL]

    def handle_by(handler: Any) -> None:
        for number in taken:
            signal.signal(number, handler)

    def stop(number: int, _: Any) -> NoReturn:
        # A second signal must not cut the cleaning short.
        handle_by(signal.SIG_IGN)
        raise _Stop(number)

    handle_by(stop)
    try:
        yield
    finally:
        handle_by(signal.SIG_DFL)


def positive(text: str) -> int:
    """Convert an argument that counts something."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a whole number of at least 1")
    return int(text)


def path(text: str) -> Path:
    """Convert a path. A shell leaves the ~ in ``--out=~/results`` to the program."""
    return Path(os.path.expanduser(text))


def add_clustering_flags(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that say what to cluster, in what form, and where to write."""
    add = parser.add_argument
    pair: dict[str, Any] = {"type": positive, "nargs": 2, "metavar": ("H", "W")}
    add("folder", nargs="?", type=path, help="a folder or zip archive; default: digits")
    add("--clusters", type=positive, metavar="K", help="how many to find")
    add("--size", **pair, help="default: 128, 64 or 32 a side, by the number of files")
    add("--tile", **pair, help="pixels in a tile; default: 16 tiles a side")
    add("--rank", type=positive, metavar="R", help="default: 30; for colors, up to 100")
    add("--out", type=path, default=Path(), metavar="DIR", help="default: this folder")
