"""What `docs/examples/cluster_images.py` adds to `orthocp cluster`: flags and draws."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from .._core.aliases import Array
from ..datasets._images.coil import load_coil100
from ..plotting._clusters import plot_clusters
from ..plotting._components import plot_components
from . import inputs, outputs, recipes
from .arguments import Parser, add_clustering_flags, positive
from .clustering import Comparison, cluster
from .lock import holding


def main(description: str | None) -> None:
    """Run the script. Released copies of it import this function."""
    add_clustering_flags(parser := Parser(description=description))
    add = parser.add_argument
    add("--picture", default=outputs.COMPONENTS, help="where to draw the components")
    add("--draws", type=positive, help="runs to average; default: 20 draws, or one run")
    parser.run(_run, None)


def _run(options: argparse.Namespace) -> None:
    with holding(options.out):
        _cluster(options)


def _cluster(options: argparse.Namespace) -> None:
    names = outputs.LABELS, outputs.SHEET, options.picture
    table, sheet, picture = (options.out / Path(name).expanduser() for name in names)
    outputs.check_writable(table, sheet, picture)
    outputs.require_matplotlib()
    data = _load(options, picture)
    comparison = Comparison(with_pca=True)
    for seed in range(options.draws or (1 if options.clusters else 20)):
        rows: Any = slice(None)
        if not options.clusters:
            # COIL-100 is drawn as in arXiv:2012.14594.
            rows = _draw(
                data.target, *((11, 50) if options.folder else (10, 100)), seed
            )
        images = data.images[rows]
        target = data.target[rows]
        n_clusters = options.clusters or len(set(target))
        later = partial(
            recipes.later_steps, method="kmeans", n_clusters=n_clusters, seed=seed
        )
        reducer = recipes.tiles(images.shape, options.rank, options.tile)
        found = cluster(reducer, later, images)
        if not comparison.add(found, later, images, target):
            break
    print(found.describe(images))
    comparison.show()
    with outputs.Transaction(options.out) as files:
        columns = {"cluster": found.labels}
        if outputs.may_be_the_users(table):
            files.keep(table, table.name)
        outputs.write_labels(data.filenames[rows], columns, draft := files.draft(table))
        outputs.save_figure(
            plot_clusters(images, found.labels), files.draft(sheet), draft
        )
        outputs.save_figure(plot_components(found.model)[0], files.draft(picture))
    print(f"Wrote {table}, {sheet}, {picture}")


def _load(options: argparse.Namespace, picture: Path) -> Bunch:
    if options.folder and options.clusters:
        return inputs.own_images(options.folder, options.size, ignored=picture)
    if options.size:
        raise ValueError("--size needs a folder and --clusters.")
    if not options.folder:
        return inputs.digits()
    try:
        data = load_coil100(options.folder)
    except (OSError, ValueError) as error:
        hint = "To cluster images of your own, add --clusters K."
        raise ValueError(f"{error} {hint}") from error
    views = zip(data.target, data.angles, strict=True)
    data.filenames = np.array([f"obj{number}__{angle}.png" for number, angle in views])
    if np.any(data.angles % 5):
        # COIL-20 has the same names, but numbers its views.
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
