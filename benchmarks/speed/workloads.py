"""The tensors that the speed benchmark fits, and how it times calls on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from sklearn.datasets import load_digits
from tensorly.datasets import load_indian_pines, load_kinetic

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import make_orthogonal_cp

from ..harness import Experiment, in_turn
from ..images import Images, to_grey

_UNSEEN = 10  # the solver was tuned on the draws before this one


@dataclass(frozen=True)
class Workload:
    """A tensor, the model to fit, and its squarest view as a matrix."""

    X: NDArray
    rank: int
    modes: tuple[int, ...]
    split: int = 1

    @property
    def flat(self) -> NDArray:
        return self.X.reshape(len(self.X), -1)

    def model(self, **options: Any) -> OrthogonalCP:
        return OrthogonalCP(self.rank, orthogonal_modes=self.modes, **options)

    def plain(self, sweeps: int) -> OrthogonalCP:
        """Fit the start and a fixed number of plain sweeps."""
        return self.model(solver="als", tol=0, max_iter=sweeps).fit(self.X)


class Bench:
    """What the cases share. Within one, the contenders take turns on one array."""

    def __init__(self, experiment: Experiment) -> None:
        self.quick, self.images = experiment.quick, Images(experiment)

    def race(self, calls: Mapping[str, Callable[[], Any]], rounds: int) -> pd.DataFrame:
        """Return a row of seconds per round. Many rounds are for very short calls."""
        if self.quick:
            return in_turn(calls, 1)
        return in_turn(calls, rounds, pause=0.2 if rounds < 20 else 0)

    def load(self, name: str, seed: int = 0) -> Workload:
        """Build a workload by name."""
        if name == "coil-all":
            X = to_grey(self.images.library()[0], np.uint8)
            return Workload(X, self.images.rank, (1,))
        if name == "patches":
            grey = to_grey(self.images.library()[0], np.uint8)
            side, count, rank = (6, 1000, 2) if self.quick else (28, 60_000, 16)
            windows = sliding_window_view(grey, (side, side), axis=(1, 2))
            places = np.random.default_rng(seed).integers(
                windows.shape[:3], size=(count, 3)
            )
            return Workload(windows[*places.T].astype(float), rank, (1, 2))
        if name.startswith("coil"):
            X = to_grey(self.images.draw(20, _UNSEEN + seed)[0])
            one_axis = name == "coil-height"
            return Workload(X, self.images.rank, (1,) if one_axis else (1, 2))
        if name in _OTHERS:
            load, rank, modes = _OTHERS[name]
            X = np.array(load(seed), float, order="C")
            return Workload(X[:40, :12] if self.quick else X, rank, modes)
        shape, rank, modes, split = {
            "planted": ((12 if self.quick else 80,) * 4, 10, (0, 1, 2, 3), 2),
            "tall": ((500 if self.quick else 200_000, 8, 8), 5, (1, 2), 1),
            "small": ((100, 10, 10), 5, (1, 2), 1),
        }[name]
        X, _ = make_orthogonal_cp(
            shape, rank, orthogonal_modes=modes, noise=0.1, random_state=seed
        )
        return Workload(X, rank, modes, split)


_OTHERS = {
    "digits": (lambda seed: load_digits().images, 8, (1,)),
    "kinetic": (lambda seed: load_kinetic().tensor, 4, (1,)),
    "indian-pines": (lambda seed: load_indian_pines().tensor, 10, (1, 2)),
    "noise": (
        lambda seed: np.random.default_rng(seed).normal(size=(400, 50, 40)),
        8,
        (1, 2),
    ),
}
