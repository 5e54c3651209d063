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
        return (digits.images[..., None] * tints).astype(np.uint8), digits.target

    def all_grey(self) -> tuple[NDArray, NDArray]:
        """Return every image as uint8, and the labels."""
        images, target = self._library
        return to_grey(images, np.uint8), target

    def draw(self, n_objects: int, seed: int) -> tuple[NDArray, NDArray]:
        """Return colour images of random views of random objects, and their labels."""
        images, target = self._library
        generator = np.random.default_rng([n_objects, seed])
        objects = np.unique(target)
        chosen = generator.choice(objects, min(n_objects, len(objects)), replace=False)
        rows = np.concatenate(
            [
                generator.choice(np.flatnonzero(target == label), self._views, False)
                for label in chosen
            ]
        )
        return images[rows], target[rows]


def to_grey(images: NDArray, dtype: DTypeLike = np.float64) -> NDArray:
    """Convert colour images as `load_coil100` does."""
    strip = Image.fromarray(images.reshape(-1, *images.shape[2:])).convert("L")
    return np.asarray(strip, dtype).reshape(images.shape[:3])
