"""Cluster pictures, and give new pictures their clusters."""

import argparse
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import joblib
from tqdm import tqdm

from .. import _recipes
from .._saved import FORMAT_VERSION
from .._warnings import warn
from ..datasets._images import load_pictures
from ..plotting._clusters import MOST_CLUSTERS, plot_clusters
from ..plotting._components import plot_components
from . import inputs, outputs
from .clustering import Comparison, cluster, describe, nearest
from .outputs import COMPONENTS, LABELS, MODEL, SHEET

_RECIPES: dict[str, Callable[..., Any]] = {
    "tiles": _recipes.tiles,
    "turntable": _recipes.turntable,
}
_TRUST = "A model file can run any code, so open one only if you trust its source."
# Advice in terms of `load_images`, and what it means on the command line.
_WAYS_OUT = {
    "size=(height, width)": "--size H W",
    'Pass scale="data" to spread their own range over them.': (
        "Keep them apart from pictures of 8 bits, and from a model made with those."
    ),
    'need scale="data"': "cannot go with 8-bit pictures, or a model made with those",
}
_SECONDS_BEFORE_A_BAR = 1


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
        options = self.parse_args(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: print(
                f"{self.prog}: warning: {text}", file=sys.stderr
            )
            warnings.filterwarnings("error", "The pictures of over 8 bits")
            try:
                action(options)
            except (
                ImportError,
                MemoryError,
                OSError,
                UserWarning,
                ValueError,
            ) as error:
                text = str(error) or "out of memory. Pass fewer pictures."
                for argument, way_out in _WAYS_OUT.items():
                    text = text.replace(argument, way_out)
                self.error(text)
            except KeyboardInterrupt:
                self.exit(130, f"{self.prog}: interrupted\n")


def positive(text: str) -> int:
    """Convert an argument that counts something."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a whole number of at least 1")
    return int(text)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `orthocp`."""
    parser = Parser(prog="orthocp", description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="{cluster,label}")
    folder_help = "a folder or zip archive of pictures, or one picture"

    text = f"cluster pictures, and write {LABELS}, {SHEET}, {COMPONENTS} and {MODEL}"
    command = commands.add_parser("cluster", help=text, description=text)
    command.set_defaults(action=_cluster)
    add = command.add_argument
    add("folder", nargs="?", type=Path, help=f"{folder_help}; by default, some digits")
    add("--clusters", type=positive, metavar="K", help="how many to find")
    add("--recipe", choices=_RECIPES, default="tiles", help="default: tiles")
    add("--out", type=Path, default=Path(), metavar="DIR", help="default: this folder")

    text = f"give new pictures their clusters, and write {LABELS}"
    command = commands.add_parser("label", help=text, description=text, epilog=_TRUST)
    command.set_defaults(action=_label)
    command.add_argument("model", type=Path, help=f"a {MODEL} from orthocp cluster")
    command.add_argument("folder", type=Path, help=folder_help)
    command.add_argument("--out", type=Path, metavar="DIR", help="default: this folder")
    parser.run(lambda options: options.action(options), arguments)


def _cluster(options: argparse.Namespace) -> None:
    if options.folder and not options.clusters:
        raise ValueError("Say how many clusters to find, with --clusters K.")
    paths = [options.out / name for name in (LABELS, SHEET, COMPONENTS, MODEL)]
    outputs.check_writable(*paths)
    outputs.require_matplotlib()
    data = (
        inputs.own_pictures(options.folder, paths)
        if options.folder
        else inputs.digits()
    )
    images, comparison = data.images, Comparison()
    model = _RECIPES[options.recipe](
        images.shape, options.clusters or len(set(data.target))
    )

    with tqdm(
        desc="Clustering",
        total=2,
        unit="step",
        delay=_SECONDS_BEFORE_A_BAR,
        leave=False,
    ) as bar:
        labels, distances, seconds = cluster(model, images)
        bar.update()
        comparison.add(model, images, data.target, labels, seconds)
        bar.update()
    print(describe(model, images))
    comparison.show()

    model._format_version = FORMAT_VERSION
    model.load_images_options_ = {
        "size": images.shape[1:3],
        "color": images.ndim == 4,
        "scale": data.scale,
    }
    writers = [
        partial(
            outputs.write_labels,
            data.filenames,
            {"cluster": labels, "distance": distances},
        ),
        partial(outputs.save_figure, lambda: _sheet(images, labels)),
        partial(
            outputs.save_figure,
            lambda: plot_components(model, image_shape=images.shape[1:])[0],
        ),
        partial(joblib.dump, model),
    ]
    outputs.write_all(dict(zip(paths, writers, strict=True)))
    print(_TRUST)


def _sheet(images: Any, labels: Any) -> Any:
    """Draw the clusters, or the first of them if one sheet cannot hold all."""
    if (shown := labels < MOST_CLUSTERS).all():
        return plot_clusters(images, labels)
    warn(f"{SHEET} shows only the first {MOST_CLUSTERS} clusters.")
    return plot_clusters(images[shown], labels[shown])


def _label(options: argparse.Namespace) -> None:
    path = (options.out or Path()) / LABELS
    beside_model = path.resolve().parent == options.model.resolve().parent
    if beside_model and path.exists():
        message = f"{path} holds the clusters that the model was made with"
        if options.out is None:
            raise ValueError(f"{message}. Choose another folder with --out DIR.")
        warn(f"{message}, and --out has it replaced.")
    outputs.check_writable(path)
    model = inputs.saved_model(options.model)
    drawn = inputs.earlier_figures(options.folder)
    data = load_pictures(options.folder, **model.load_images_options_, ignored=drawn)
    labels, distances = nearest(model.transform(data.images))
    columns = {"cluster": labels, "distance": distances}
    outputs.write_all({path: partial(outputs.write_labels, data.filenames, columns)})
