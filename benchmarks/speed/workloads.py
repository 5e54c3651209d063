"""The tensors that the speed benchmark fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import make_orthogonal_cp

from ..images import Images, to_grey

MAIN = ("coil", "coil-height", "planted")
ALL = (*MAIN, "coil-colour", "tall", "small")


@dataclass(frozen=True)
class Workload:
    """A tensor, the model to fit, and its squarest view as a matrix."""

    X: NDArray
    rank: int
    modes: tuple[int, ...]
    split: int = 1

    def model(self, **options: Any) -> OrthogonalCP:
        return OrthogonalCP(self.rank, orthogonal_modes=self.modes, **options)

    def plain(self, sweeps: int) -> OrthogonalCP:
        """Fit the start and a fixed number of plain sweeps."""
        return self.model(solver="als", tol=0, max_iter=sweeps).fit(self.X)


def load(
    images: Images, quick: bool, name: str, dtype: str = "float64", seed: int = 0
) -> Workload:
    """Build a workload by name."""
    if name.startswith("coil"):
        colour = images.draw(20, seed)[0]
        X = colour if name == "coil-colour" else to_grey(colour)
        modes = (1,) if name == "coil-height" else (1, 2)
        return Workload(X.astype(dtype), images.rank, modes)
    shape, rank, modes, split = {
        "planted": ((12 if quick else 80,) * 4, 10, (0, 1, 2, 3), 2),
        "tall": ((500 if quick else 200_000, 8, 8), 5, (1, 2), 1),
        "small": ((100, 10, 10), 5, (1, 2), 1),
    }[name]
    X, _ = make_orthogonal_cp(
        shape, rank, orthogonal_modes=modes, noise=0.1, random_state=seed
    )
    return Workload(np.asarray(X, dtype), rank, modes, split)
