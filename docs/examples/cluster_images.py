"""Cluster the pictures in a folder or zip archive, and draw the clusters.

It writes labels.csv, clusters.png and components.png. If subfolders give the pictures
labels, it also compares the result with PCA's. Without --clusters it makes that
comparison on random draws from scikit-learn's digits, or from COIL-100 at its path.
"""

import argparse
import csv
import time
import zipfile
from collections import defaultdict
from math import ceil, prod
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils import Bunch

from orthocp_sklearn import OrthogonalCP, TileAxes
from orthocp_sklearn.datasets import load_coil100, load_images
from orthocp_sklearn.metrics import cluster_error
from orthocp_sklearn.plotting import plot_clusters, plot_components

LABELS, SHEET, HEADER = "labels.csv", "clusters.png", ["file", "cluster"]


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    add, pair = (
        parser.add_argument,
        {"type": positive, "nargs": 2, "metavar": ("H", "W")},
    )
    add("folder", nargs="?", type=Path, help="a folder or zip archive of pictures")
    add("--clusters", type=positive, metavar="K", help="how many to find")
    add("--size", **pair, help="default: 128, 64 or 32 a side, by the number of files")
    add("--tile", **pair, help="default: 16 tiles a side")
    add("--rank", type=positive, metavar="R", help="default: 30, where there is room")
    add("--out", type=Path, default=Path(), help="the folder to write in")
    add("--picture", default="components.png", help="where to draw the components")
    add("--draws", type=positive, help="runs to average; default: 20 draws, or one run")
    return parser


def choose_size(path: Path) -> tuple[int, int]:
    """Keep the pictures within about 250 MB, up to 80,000 of them."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            count = len(archive.namelist())
    else:
        count = sum(1 for _ in path.rglob("*"))
    return (128, 128) if count <= 1000 else (64, 64) if count <= 20_000 else (32, 32)


def load_own(options: argparse.Namespace) -> Bunch:
    size = options.size or choose_size(options.folder)
    data = load_images(options.folder, size=size, color=True)
    # The pictures from an earlier run may lie in the folder.
    outputs = {(options.out / name).resolve() for name in (SHEET, options.picture)}
    own = [(options.folder / name).resolve() not in outputs for name in data.filenames]
    if not all(own):
        for key in "images", "filenames", "target":
            data[key] = data[key][own]
    if all((image == image[..., :1]).all() for image in data.images):
        data.images = data.images[..., 0]
    return data


def load(options: argparse.Namespace) -> Bunch:
    if options.folder and options.clusters:
        return load_own(options)
    if options.size:
        raise ValueError("--size needs a folder and --clusters.")
    if not options.folder:
        data = load_digits()
        data.filenames = np.array([f"digit {n}" for n in range(len(data.target))])
        return data
    try:
        data = load_coil100(options.folder)
    except (OSError, ValueError) as error:
        hint = "To cluster pictures of your own, add --clusters K."
        raise ValueError(f"{error}\n{hint}") from error
    views = zip(data.target, data.angles, strict=True)
    data.filenames = np.array([f"obj{number}__{angle}.png" for number, angle in views])
    return data


def draw(target: NDArray, n_classes: int, n_each: int, seed: int) -> NDArray:
    """Return the rows of some random images of some random classes."""
    generator = np.random.default_rng(seed)
    classes = generator.permutation(np.unique(target))[:n_classes]
    members = [np.flatnonzero(target == label) for label in classes]
    return np.concatenate([generator.permutation(rows)[:n_each] for rows in members])


def recipe(shape: tuple[int, ...], options: argparse.Namespace) -> Pipeline:
    """Cut each channel into tiles, and make the axis of the tiles orthonormal."""
    tile = options.tile or [ceil(side / 16) for side in shape[1:3]]
    if not options.tile and prod(tile) == 1:  # one pixel a tile would be PCA itself
        tile = [1, 2]
    tiles = TileAxes((*tile, 1)[: len(shape) - 1])
    n_tiles = tiles.transform(np.zeros((1, *shape[1:]))).shape[1]
    most = min(n_tiles, shape[0])
    rank = options.rank or max(min(30, n_tiles // 2, shape[0] - 1), 1)
    if rank > most:
        raise ValueError(
            f"--rank can be at most {most}, for {shape[0]} images of {n_tiles} tiles."
        )
    return make_pipeline(tiles, OrthogonalCP(rank, orthogonal_modes=(1,), center=True))


def cluster(
    reducer: Pipeline | PCA, X: NDArray, n_clusters: int, seed: int
) -> tuple[NDArray, float]:
    if n_clusters > len(X):
        raise ValueError(f"--clusters can be at most {len(X)}, the number of pictures.")
    kmeans = KMeans(n_clusters, n_init=10, random_state=seed)
    start = time.perf_counter()
    return make_pipeline(reducer, kmeans).fit_predict(X), time.perf_counter() - start


def check_labels_file(path: Path) -> None:
    """Data sets often come with a file of this name."""
    if path.exists():
        with path.open(encoding="utf-8", errors="replace") as file:
            if file.readline().lstrip("\ufeff").strip() != ",".join(HEADER):
                raise ValueError(
                    f"{path} is not from this script. Choose another --out."
                )


def as_text(name: str) -> str:
    """Put ./ before a name that a spreadsheet could take for a formula or a number."""
    numeric = name[0].isdigit() and not name[-1].isalpha()
    return f"./{name}" if numeric or name[0] in "=+-@ \t\r\n" else name


def write_labels(path: Path, names: NDArray, labels: NDArray) -> None:
    with path.open("w", encoding="utf-8", errors="surrogateescape", newline="") as file:
        rows = zip(map(as_text, names), labels, strict=True)
        csv.writer(file).writerows([HEADER, *rows])


def print_comparison(results: dict[str, list], n_draws: int) -> None:
    title = f"Mean of {n_draws} runs" * (n_draws > 1)
    print(f"{title:24}cluster error   seconds   numbers in the components")
    for method, runs in results.items():
        error, seconds, size = np.mean(runs, axis=0)
        print(f"{method:24}{error:13.3f}{seconds:10.2f}{size:28,.0f}")


def run(options: argparse.Namespace) -> None:
    options.out.mkdir(parents=True, exist_ok=True)
    check_labels_file(options.out / LABELS)
    data, results = load(options), defaultdict(list)
    n_draws = options.draws or (1 if options.clusters else 20)
    for seed in range(n_draws):
        rows = slice(None)
        if not options.clusters:  # COIL-100 is drawn as in arXiv:2012.14594
            rows = draw(data.target, *((11, 50) if options.folder else (10, 100)), seed)
        images, target = data.images[rows], data.target[rows]
        n_clusters = options.clusters or len(set(target))
        model = recipe(images.shape, options)
        labels, seconds = cluster(model, images, n_clusters, seed)
        rank, known = model[-1].n_components_, target >= 0
        if len(set(target[known])) < 2:
            break
        error = cluster_error(target[known], labels[known])
        size = sum(factor.size for factor in model[-1].factors_[1:])
        results["OrthogonalCP + KMeans"].append((error, seconds, size))

        pixels, pca = images.reshape(len(images), -1), PCA(rank, random_state=seed)
        theirs, seconds = cluster(pca, pixels, n_clusters, seed)
        error = cluster_error(target[known], theirs[known])
        results["PCA + KMeans"].append((error, seconds, pca.components_.size))

    print(
        f"{len(images):,} images of shape {images.shape[1:]}, in tiles of "
        f"{model[0].tile_shape}: R = {rank}, {n_clusters} clusters"
    )
    if results:
        print_comparison(results, n_draws)
    paths = [options.out / name for name in (LABELS, SHEET, options.picture)]
    write_labels(paths[0], data.filenames[rows], labels)
    plot_clusters(images, labels).figure.savefig(paths[1], dpi=120)
    plot_components(model)[0].figure.savefig(paths[2], dpi=120)
    print("Wrote", ", ".join(map(str, paths)))


def main() -> None:
    parser = make_parser()
    try:
        run(parser.parse_args())
    except (OSError, ValueError) as error:
        message = str(error).replace("size=(height, width)", "--size H W")
        parser.exit(2, f"{parser.prog}: {message}\n")


if __name__ == "__main__":
    main()
