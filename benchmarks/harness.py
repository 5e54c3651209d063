"""What every benchmark shares: its options, saved results, timing and tables."""

import argparse
import json
import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

Row = dict[str, Any]


class Experiment:
    """One run of a benchmark. Finished cases are saved, and skipped on a rerun."""

    def __init__(self, name: str, description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="tiny stand-in sizes")
        parser.add_argument(
            "--coil", default=os.environ.get("COIL100_DIR"), help="COIL-100's path"
        )
        parser.add_argument(
            "--multiway",
            default=os.environ.get("MULTIWAY_DIR"),
            help="the studies' folder",
        )
        parser.add_argument("--clustering", help="the clustering suite's folder")
        parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
        parser.add_argument("--instances", type=int, help="random instances per case")
        parser.add_argument("--fresh", action="store_true", help="drop saved results")
        options = parser.parse_args()
        if options.instances is not None and options.instances < 1:
            parser.error("--instances must be at least 1")
        self.quick: bool = options.quick
        self.coil: str | None = options.coil
        self.multiway: str | None = options.multiway
        self.clustering: str | None = options.clustering
        self._instances: int | None = options.instances
        self.folder: Path = options.out / (f"{name}-quick" if self.quick else name)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._cases = self.folder / "cases"
        self._cases.mkdir(exist_ok=True)
        if options.fresh:
            for file in self._cases.glob("*.json"):
                file.unlink()
        self._report = self.folder / "report.md"
        self._report.write_text(f"# {name}\n\n{describe_machine()}\n", "utf-8")

    def instances(self, full: int) -> range:
        """Number the random instances: `full` of them, unless told otherwise."""
        return range(self._instances or (2 if self.quick else full))

    def study(self, name: str) -> Mapping[str, Any]:
        """Return the arrays of one of the multiway studies."""
        if not self.multiway:
            raise SystemExit(
                "Give the studies' folder with --multiway or MULTIWAY_DIR."
            )
        return np.load(Path(self.multiway) / f"{name}.npz")

    def case(self, function: Callable[..., Iterable[Row]], **case: Any) -> list[Row]:
        """Return the rows of `function(**case)`, from disk if it has run before."""
        name = getattr(function, "func", function).__name__
        label = "_".join([name, *(f"{key}={value}" for key, value in case.items())])
        file = self._cases / f"{label}.json"
        if not file.exists():
            rows = [case | row for row in function(**case)]
            partial = file.with_suffix(".partial")
            partial.write_text(json.dumps(rows, default=lambda x: x.item()), "utf-8")
            partial.replace(file)
        return json.loads(file.read_text("utf-8"))

    def table(self, title: str, frame: pd.DataFrame) -> None:
        """Print a Markdown table, and add it to the report."""
        frame = frame.reset_index() if any(frame.index.names) else frame
        cells = [list(frame.columns), ["---"] * frame.shape[1]]
        cells += frame.astype(object).to_numpy().tolist()
        lines = ["| " + " | ".join(map(_cell, row)) + " |" for row in cells]
        text = f"\n## {title}\n\n" + "\n".join(lines) + "\n"
        print(text, flush=True)
        with self._report.open("a", encoding="utf-8") as report:
            report.write(text)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


def describe_machine() -> str:
    """Name the processor, the threads and the versions that timings depend on."""
    pools = {
        f"{pool['internal_api']} {pool.get('architecture', '')} x{pool['num_threads']}"
        for pool in threadpool_info()
    }
    packages = ("numpy", "scipy", "scikit-learn", "tensorly", "pyttb", "pymanopt")
    return (
        f"{platform.machine()}, {os.cpu_count()} cores; {', '.join(sorted(pools))}; "
        f"Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in packages)
    )


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Return the result of a call and its wall time in seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def traced(function: Callable[[], Any]) -> tuple[Any, int]:
    """Return the result of a call and the peak of the bytes that it allocated."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def in_turn(
    calls: Mapping[str, Callable[[], Any]], rounds: int, pause: float = 0.0
) -> pd.DataFrame:
    """Time every call once per round: a row of seconds per round.

    The pause lets the idle threads of one library stop spinning before the next runs.
    """
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(pause)
            seconds[name].append(timed(call)[1])
    return pd.DataFrame(seconds)


def spread(values: Iterable[float]) -> str:
    """Format the median, and the range in brackets."""
    low, middle, high = np.quantile(list(values), [0, 0.5, 1], method="midpoint")
    extremes = f" ({_cell(low)} to {_cell(high)})" if low < high else ""
    return _cell(middle) + extremes


def mean_and_error(values: pd.Series) -> str:
    """Format the mean and its standard error."""
    error = f" ± {values.sem():.3f}" if len(values) > 1 else ""
    return f"{values.mean():.3f}{error}"
