"""What `docs/examples/cluster_images.py` adds to `orthocp cluster`: flags and draws."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .. import _recipes
from .._linalg import Array
from ..datasets._coil import load_coil100
from ..plotting._clusters import plot_clusters
from ..plotting._components import plot_components
from . import inputs, outputs
from .clustering import Comparison, cluster, describe
from .command import Parser, positive


def main(description: str | None) -> None:
    """Run the script."""
    parser = Parser(description=description)
    add = parser.add_argument
    pair: dict[str, Any] = {"type": positive, "nargs": 2, "metavar": ("H", "W")}
    add("folder", nargs="?", type=Path, help="a folder or zip archive of pictures")
    add("--clusters", type=positive, metavar="K", help="how many to find")
    add("--size", **pair, help="default: 128, 64 or 32 a side, by the number of files")
    add("--tile", **pair, help="default: 16 tiles a side")
    add("--rank", type=positive, metavar="R", help="default: 30, where there is room")
    add("--out", type=Path, default=Path(), help="the folder to write in")
    add("--picture", default=outputs.COMPONENTS, help="where to draw the components")
    add("--draws", type=positive, help="runs to average; default: 20 draws, or one run")
    parser.run(_run, None)


def _run(options: argparse.Namespace) -> None:
    paths = [options.out / n for n in (outputs.LABELS, outputs.SHEET, options.picture)]
    outputs.check_writable(*paths)
    outputs.require_matplotlib()
    data, comparison = _load(options, paths), Comparison()
    for seed in range(options.draws or (1 if options.clusters else 20)):
        rows: Any = slice(None)
        if not options.clusters:  # COIL-100 is drawn as in arXiv:2012.14594
            rows = _draw(
                data.target, *((11, 50) if options.folder else (10, 100)), seed
            )
        images, target = data.images[rows], data.target[rows]
        n_clusters = options.clusters or len(set(target))
        model = _recipes.tiles(
            images.shape, n_clusters, seed, options.tile, options.rank
        )
        labels, _, seconds = cluster(model, images)
        if not comparison.add(model, images, target, labels, seconds):
            break
    print(describe(model, images))
    comparison.show()
    writers = [
        partial(outputs.write_labels, data.filenames[rows], {"cluster": labels}),
        partial(outputs.save_figure, lambda: plot_clusters(images, labels)),
        partial(outputs.save_figure, lambda: plot_components(model)[0]),
    ]
    outputs.write_all(dict(zip(paths, writers, strict=True)))


def _load(options: argparse.Namespace, ignored: list[Path]) -> Bunch:
    if options.folder and options.clusters:
        return inputs.own_pictures(
            options.folder, ignored, options.size and tuple(options.size)
        )
    if options.size:
        raise ValueError("--size needs a folder and --clusters.")
    if not options.folder:
        return inputs.digits()
    try:
        data = load_coil100(options.folder)
    except (OSError, ValueError) as error:
        hint = "To cluster pictures of your own, add --clusters K."
        raise ValueError(f"{error} {hint}") from error
    views = zip(data.target, data.angles, strict=True)
    data.filenames = np.array([f"obj{number}__{angle}.png" for number, angle in views])
    if np.any(data.angles % 5):  # COIL-20 has the same names, but numbers its views
        raise ValueError(
            f"{options.folder} is not COIL-100. To cluster it, add --clusters K."
        )
    return data


def _draw(target: Array, n_classes: int, n_each: int, seed: int) -> Array:
    """Return the rows of some random images of some random classes."""
    generator = np.random.default_rng(seed)
    classes = generator.permutation(np.unique(target))[:n_classes]
    members = [np.flatnonzero(target == label) for label in classes]
    return np.concatenate([generator.permutation(rows)[:n_each] for rows in members])
