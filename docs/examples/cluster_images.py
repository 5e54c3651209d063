"""Cluster images with OrthogonalCP, beside PCA and KMeans on the pixels.

Without an argument it clusters scikit-learn's digits. Given the path of COIL-100, it
draws 11 objects and 50 views of each, as arXiv:2012.14594 does.
"""

import argparse
import time
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import load_coil100
from orthocp_sklearn.metrics import cluster_error
from orthocp_sklearn.plotting import plot_components


def draw(target: NDArray, n_classes: int, n_each: int, seed: int) -> NDArray:
    """Return the rows of some random images of some random classes."""
    generator = np.random.default_rng(seed)
    classes = generator.choice(np.unique(target), n_classes, replace=False)
    members = [np.flatnonzero(target == label) for label in classes]
    return np.concatenate([generator.permutation(rows)[:n_each] for rows in members])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("coil", nargs="?", help="COIL-100's folder or zip archive")
    parser.add_argument("--draws", type=int, default=20, help="how many to average")
    parser.add_argument("--picture", default="components.png")
    options = parser.parse_args()
    if options.draws < 1:
        parser.error("--draws must be at least 1")
    if options.coil:
        try:
            data = load_coil100(options.coil)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        name, rank, n_clusters, n_each = "COIL-100", 30, 11, 50
    else:
        data = load_digits()
        name, rank, n_clusters, n_each = "Digits", 8, 10, 100
    n_clusters = min(n_clusters, len(np.unique(data.target)))

    results = defaultdict(list)
    for seed in range(options.draws):
        rows = draw(data.target, n_clusters, n_each, seed)
        images = data.images[rows].astype(float)
        pixels = images.reshape(len(images), -1)
        model = OrthogonalCP(rank, orthogonal_modes=(1,))
        for method, steps, X in [
            ("OrthogonalCP + KMeans", [model], images),
            ("PCA + KMeans", [PCA(rank, random_state=seed)], pixels),
            ("KMeans on pixels", [], pixels),
        ]:
            pipeline = make_pipeline(*steps, KMeans(n_clusters, random_state=seed))
            start = time.perf_counter()
            labels = pipeline.fit_predict(X)
            seconds = time.perf_counter() - start
            results[method].append((cluster_error(data.target[rows], labels), seconds))

    print(f"{name}: {n_clusters} clusters, R = {rank}, mean of {options.draws} draws")
    print(f"{'':24}cluster error   seconds")
    for method, runs in results.items():
        error, seconds = np.mean(runs, axis=0)
        print(f"{method:24}{error:13.3f}{seconds:10.2f}")
    plot_components(model)[0].figure.savefig(options.picture, dpi=120)
    print(f"The components of the last draw are in {options.picture}")


if __name__ == "__main__":
    main()
