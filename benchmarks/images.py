"""Random draws from COIL-100, made as in the paper."""

from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray
from PIL import Image
from sklearn.datasets import load_digits

from orthocp_sklearn.datasets import load_coil100

from .harness import Experiment


class Images:
    """COIL-100, or in quick mode tinted digits that stand in for it."""

    def __init__(self, experiment: Experiment) -> None:
        if not (experiment.quick or experiment.coil):
            raise SystemExit("Give COIL-100's path with --coil or COIL100_DIR.")
        self._path = None if experiment.quick else experiment.coil
        self.rank = 4 if experiment.quick else 30
        self._views = 12 if experiment.quick else 50

    @cached_property
    def _library(self) -> tuple[NDArray, NDArray]:
        if self._path:
            coil = load_coil100(self._path, color=True)
            return coil.images, coil.target
        digits = load_digits()
        tints = np.random.default_rng(0).uniform(5, 15, (len(digits.images), 1, 1, 3))
        tinted = (digits.images[..., None] * tints).astype(np.uint8)
        return tinted[:300], digits.target[:300]

    def library(self, parity: int | None = None) -> tuple[NDArray, NDArray]:
        """Return all colour images and labels, or those of the odd or even objects."""
        images, target = self._library
        rows = slice(None) if parity is None else target % 2 == parity
        return images[rows], target[rows]

    def draw(
        self, n_objects: int, seed: int, parity: int | None = None
    ) -> tuple[NDArray, NDArray]:
        """Return colour images of random views of random objects, and their labels."""
        images, target = self._library
        generator = np.random.default_rng([n_objects, seed])
        objects = np.unique(target)
        objects = objects if parity is None else objects[objects % 2 == parity]
        chosen = generator.choice(objects, min(n_objects, len(objects)), replace=False)
        rows = np.concatenate(
            [
                generator.choice(np.flatnonzero(target == label), self._views, False)
                for label in chosen
            ]
        )
        return images[rows], target[rows]

    def pick(self, count: int) -> tuple[NDArray, NDArray]:
        """Return so many colour images, about 50 of each object, and their labels."""
        images, target = self._library
        generator, objects = np.random.default_rng(count), np.unique(target)
        chosen = generator.permutation(objects)[: max(count // 50, 4)]
        rows = generator.permutation(np.flatnonzero(np.isin(target, chosen)))
        rows = np.sort(rows[:count])
        return images[rows], target[rows]


def to_grey(images: NDArray, dtype: DTypeLike = np.float64) -> NDArray:
    """Convert colour images as `load_coil100` does."""
    strip = Image.fromarray(images.reshape(-1, *images.shape[2:])).convert("L")
    return np.asarray(strip, dtype).reshape(images.shape[:3])


def resized(images: NDArray, side: int) -> NDArray:
    """Shrink square 8-bit images by averaging their pixels."""
    if side == images.shape[1]:
        return images
    box = Image.Resampling.BOX
    return np.array([Image.fromarray(x).resize((side, side), box) for x in images])
