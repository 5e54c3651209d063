"""Cluster the images in a folder or zip archive with KMeans, and draw the clusters.

It writes labels.csv, clusters.png and components.png. If subfolders give the images
labels, it also compares the result with PCA's. Without --clusters it makes that
comparison on random draws from scikit-learn's digits, or from COIL-100 at its path.

The `orthocp` command does more: it can cluster on a graph, and saves a model too.
"""

from orthocp_sklearn._cli.example import main

if __name__ == "__main__":
    main(__doc__)
