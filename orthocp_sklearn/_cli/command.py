"""Cluster images, and give new images their clusters."""

import argparse
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch
from tqdm import tqdm

from .._core.aliases import Array, Shape
from .._core.text import counted
from .._core.warnings import warn
from .._saved import FORMAT_VERSION
from ..plotting._clusters import MOST_CLUSTERS, plot_clusters
from ..plotting._components import plot_components
from . import copies, inputs, outputs, recipes
from .arguments import Parser, add_clustering_flags, path, positive
from .clustering import Comparison, cluster, label_columns, nearest_distances
from .lock import holding
from .outputs import COMPONENTS, LABELS, MODEL, NEW_SHEET, SHEET

_TRUST = "A model file can run any code, so open one only if you trust its source."
_KEPT_LABELS = "training_labels.csv"
_SECONDS_BEFORE_A_BAR = 1


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `orthocp`."""
    parser = Parser(prog="orthocp", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="{cluster,label}")

    text = f"cluster images, and write {LABELS}, {SHEET}, {COMPONENTS} and {MODEL}"
    first = commands.add_parser("cluster", help=text, description=text)
    first.set_defaults(action=_cluster, adding=False)
    add_clustering_flags(first)
    add = first.add_argument
    names = ("tiles", "colors", "turntable")
    text = (
        "choose colors if the same things appear in different poses or places, and "
        "tiles, the default, if shape matters or the images are grey"
    )
    add("--recipe", choices=names, default="tiles", help=text)
    text = "default: graph, which can choose the number of clusters; kmeans cannot"
    add("--method", choices=("graph", "kmeans"), default="graph", help=text)
    text = "if subfolders give the images classes, also cluster with PCA and score it"
    add("--compare", action="store_true", help=text)
    # Scripts may have shortened these flags, before others began alike.
    hidden: dict[str, Any] = {"help": argparse.SUPPRESS, "default": argparse.SUPPRESS}
    add("--c", dest="clusters", type=positive, **hidden)
    add("--co", dest="copy", action="store_true", **hidden)
    add("--r", dest="recipe", choices=names, **hidden)

    text = f"give new images their clusters, and write {LABELS} and {NEW_SHEET}"
    second = commands.add_parser("label", help=text, description=text, epilog=_TRUST)
    second.set_defaults(action=_label, adding=True)
    add = second.add_argument
    add("model", type=path, help=f"a {MODEL} from orthocp cluster")
    add("folder", type=path, help="a folder or zip archive of images, or one image")
    add("--out", type=path, metavar="DIR", help="default: this folder")

    for add in first.add_argument, second.add_argument:
        add("--copy", action="store_true", help="copy each image to DIR/clusters/N/")
        add("--skip-damaged", action="store_true", help="go past unreadable files")
    parser.run(_run, arguments)


def _run(options: argparse.Namespace) -> None:
    with holding(options.out or Path()):
        options.action(options)


def _cluster(options: argparse.Namespace) -> None:
    _check_flags(options)
    paths = [options.out / name for name in (LABELS, SHEET, COMPONENTS, MODEL)]
    outputs.check_writable(*paths)
    if options.copy:
        copies.check_writable(options.folder, options.out)
    outputs.require_matplotlib()
    if options.folder:
        data = inputs.own_images(options.folder, options.size, options.skip_damaged)
        n_clusters = options.clusters
        classes = "the subfolders"
    else:
        data = inputs.digits()
        n_clusters = options.clusters or 10
        classes = "the digit that each one shows"
        print("No folder was given, so these are scikit-learn's handwritten digits.")
    images = data.images
    comparison = Comparison(options.compare)
    later = partial(
        recipes.later_steps,
        method=options.method,
        n_clusters=n_clusters,
        pixels=options.recipe != "colors",
    )

    style = {"unit": "step", "delay": _SECONDS_BEFORE_A_BAR, "leave": False}
    with tqdm(desc="Clustering", total=2, disable=None, **style) as bar:
        found = cluster(_reducer(options, images.shape), later, images)
        bar.update()
        comparison.add(found, later, images, data.target)
        bar.update()
    print(_summary(found.labels))
    if n_clusters is None and len(images) > 1 and not found.labels.any():
        print("The graph found no clear division. To force one, give --clusters K.")
    elif n_clusters is None and len(images) > 1:
        print("The graph chose that number. If you know it, give it with --clusters K.")
    comparison.explain(classes)
    print(f"\n{found.describe(images)}")
    comparison.show()
    print()

    model = found.model
    labels = found.labels
    model._format_version = FORMAT_VERSION
    model.load_images_options_ = {
        "size": images.shape[1:3],
        "color": images.ndim == 4,
        "scale": data.scale,
    }
    columns = label_columns(model, found.scores, labels)
    with outputs.Transaction(options.out) as transaction:
        if outputs.may_be_the_users(paths[0]):
            transaction.keep(paths[0], LABELS)
        table, sheet, components, saved = map(transaction.draft, paths)
        outputs.write_labels(data.filenames, columns, table)
        none_unfamiliar = np.zeros(len(images), bool)
        outputs.save_figure(_sheet(SHEET, images, labels, none_unfamiliar), sheet)
        drawn = plot_components(model, image_shape=images.shape[1:])
        outputs.save_figure(drawn[0], components)
        joblib.dump(model, saved)
        copied = _copy(transaction, options, data, labels, saved)
    print("Wrote", ", ".join(map(str, paths)), end=f"\n{copied}")
    print(f"{SHEET} shows a row of images for each cluster.\n{_TRUST}")


def _check_flags(options: argparse.Namespace) -> None:
    if options.folder and options.method == "kmeans" and not options.clusters:
        raise ValueError("Tell --method kmeans how many to find, with --clusters K.")
    if not options.folder and (options.size or options.copy):
        raise ValueError("--size and --copy need a folder of images.")
    if options.tile and options.recipe != "tiles":
        raise ValueError("--tile goes only with --recipe tiles.")


def _reducer(options: argparse.Namespace, shape: Shape) -> Pipeline:
    if options.recipe == "tiles":
        return recipes.tiles(shape, options.rank, options.tile)
    if options.recipe == "colors":
        return recipes.colors(shape, options.rank, options.clusters)
    return recipes.turntable(shape, options.rank)


def _summary(labels: Array) -> str:
    sizes = np.unique(labels, return_counts=True)[1]
    each = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
    groups = "one cluster"
    if len(sizes) > 1:
        groups = f"{len(sizes):,} clusters, of {each} each"
    return f"Sorted {counted(len(labels), 'image')} into {groups}."


def _sheet(name: str, images: Array, labels: Array, unfamiliar: Array) -> Any:
    """Draw a row for each cluster that has room, and then any unfamiliar images."""
    n_rows = MOST_CLUSTERS - int(unfamiliar.any())
    first_clusters = np.unique(labels[~unfamiliar])[:n_rows]
    shown = unfamiliar | np.isin(labels, first_clusters)
    # The rows are in the order of their names, so the numbers get one width.
    numbers = np.char.rjust(labels.astype(str), len(str(labels.max())))
    rows = np.where(unfamiliar, "unfamiliar", numbers)
    if shown.all():
        return plot_clusters(images, rows)
    warn(f"{name} leaves out some clusters: it has {MOST_CLUSTERS} rows.")
    return plot_clusters(images[shown], rows[shown])


def _label(options: argparse.Namespace) -> None:
    out = options.out or Path()
    outputs.check_writable(table := out / LABELS)
    of_training = outputs.is_table_of_cluster(table)
    beside_model = out.resolve() == options.model.resolve().parent
    if of_training and options.out is None and beside_model:
        raise ValueError(
            f"{table} holds the clusters that the model was made with. Choose another "
            "folder with --out DIR."
        )
    if options.copy:
        copies.check_writable(options.folder, out)
    model = inputs.saved_model(options.model)
    data = inputs.images_in(
        options.folder, options.skip_damaged, **model.load_images_options_
    )
    scores = model[:2].transform(data.images)
    labels = model[2:].predict(scores)
    columns = label_columns(model, scores, labels)
    columns["nearest"], limit = nearest_distances(model, scores)
    columns["unfamiliar"] = unfamiliar = columns["nearest"] > limit
    with outputs.Transaction(out) as transaction:
        if of_training:
            transaction.keep(table, _KEPT_LABELS)
        outputs.write_labels(data.filenames, columns, transaction.draft(table))
        written = [table, *_draw_new(transaction, out, data.images, labels, unfamiliar)]
        copied = _copy(transaction, options, data, labels, options.model)
    print(_summary(labels))
    print(
        f"{counted(int(unfamiliar.sum()), 'image')} may be of a kind that the model "
        f"has not seen. See the column unfamiliar in {LABELS}.\n"
        "That mark misses much. New things that resemble the known ones, such as the "
        "faces of other people, seldom get it."
    )
    print("Wrote", ", ".join(map(str, written)), end=f"\n{copied}")


def _draw_new(
    transaction: outputs.Transaction,
    out: Path,
    images: Array,
    labels: Array,
    unfamiliar: Array,
) -> list[Path]:
    """Draw the labelled images, the unfamiliar ones last. Return the file, if any."""
    try:
        outputs.require_matplotlib()
    except ImportError:
        # Labelling does not need matplotlib.
        print("To get a picture of these images, install matplotlib.")
        return []

    def is_free(name: str) -> bool:
        return not os.path.lexists(out / name) or outputs.is_result(out / name)

    sheet = out / outputs.first_free(NEW_SHEET, is_free)
    drawn = _sheet(NEW_SHEET, images, labels, unfamiliar)
    outputs.save_figure(drawn, transaction.draft(sheet))
    return [sheet]


def _copy(
    transaction: outputs.Transaction,
    options: argparse.Namespace,
    data: Bunch,
    labels: Array,
    model: Path,
) -> str:
    """Draft the copies that --copy asks for. Return the line to print, if any."""
    out = options.out or Path()
    adding = options.adding
    folder = out / copies.FOLDER
    if not options.copy:
        if copies.has_record(folder):
            warn(f"{folder} is from an earlier run. --copy updates it.")
        return ""
    clusters = dict(zip(data.filenames.tolist(), labels.tolist(), strict=True))
    n_new = copies.add_copies(transaction, options.folder, clusters, out, model, adding)
    line = f"Copied {n_new:,} image(s) to a folder for each cluster in {folder}."
    if n_new < len(labels):
        line += f" The other {len(labels) - n_new:,} were there already."
    return f"{line}\n"
