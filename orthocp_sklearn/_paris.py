"""A tree of points, by the Paris linkage on a graph of their near neighbours.

The linkage is from Bonald, Charpentier, Galland and Hollocou, "Hierarchical Graph
Clustering using Node Pair Sampling" (2018). Nothing here is as large as N x N.
"""

from collections.abc import Iterator, Sequence
from heapq import heappop, heappush
from math import inf, log, log1p
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components
from scipy.special import entr, softmax
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.neighbors import NearestNeighbors

from ._linalg import Array

# Two halves are one cluster if the weight between them exceeds the sum of two shares.
# Without the first, many clusters run together; without the second, small ones do.
_SHARE_OF_VOLUME = 0.01  # of the smaller half's
_SHARE_OF_CHANCE = 0.07  # of the weight that edges laid at random would put there
_BISECTIONS = 30  # they find a Gaussian's width to about seven digits
_LOG_RANGE = 80.0  # a width is sought within this many powers of e of the typical one


class Merge(NamedTuple):
    """Two groups that become one. Each is named by any of its members."""

    first: int
    second: int
    height: float
    cohesive: bool  # whether they are joined firmly enough to be one cluster


def neighbour_graph(
    points: Array, n_neighbors: int, perplexity: float
) -> sparse.csr_array:
    """Return the symmetric sparse weights between two or more distinct points."""
    n, k = len(points), min(n_neighbors, len(points) - 1)
    neighbours = NearestNeighbors(n_neighbors=k).fit(points).kneighbors()[1]
    # The search takes differences of squares, which lose the smallest distances.
    squares = np.column_stack(
        [np.sum((points - points[column]) ** 2, axis=1) for column in neighbours.T]
    )
    # With fewer neighbours than were asked for, the entropy keeps its share of the
    # most that it can be. Otherwise a handful of points would all be equally near.
    share = log(k) / log(n_neighbors) if k < n_neighbors else 1
    weights = _gaussian_weights(squares, share * log(perplexity))
    weights[weights < np.finfo(float).eps] = 0  # they add nothing to a sum of 1
    graph = sparse.csr_array(
        (weights.ravel(), neighbours.ravel(), np.arange(n + 1) * k), (n, n)
    )
    graph = (graph + graph.T) / 2
    graph.eliminate_zeros()
    return graph


def _gaussian_weights(squares: Array, entropy: float) -> Array:
    """Give each row a width of its own, so that its weights have this entropy."""
    excess = squares - squares.min(axis=1, keepdims=True)
    typical = excess.mean(axis=1, keepdims=True)
    excess /= np.where(typical, typical, 1)
    log_precision, step = np.zeros_like(typical), _LOG_RANGE
    for _ in range(_BISECTIONS):
        weights = softmax(-np.exp(log_precision) * excess, axis=1)
        step /= 2
        too_flat = entr(weights).sum(axis=1, keepdims=True) > entropy
        log_precision += np.where(too_flat, step, -step)
    return weights


def paris(graph: sparse.csr_array) -> Iterator[Merge]:
    """Merge the two groups of greatest affinity, until no edges are left.

    A group's volume is the sum of its edges' weights. The affinity of two is the
    weight between them over the product of their volumes. A merge never raises any
    group's best affinity, so the heap holds upper bounds, and checks each as it comes.
    """
    volumes, total = graph.sum(axis=1).tolist(), float(graph.sum())
    edges = [
        dict(zip(graph.indices[i:j].tolist(), graph.data[i:j].tolist(), strict=True))
        for i, j in zip(graph.indptr[:-1], graph.indptr[1:], strict=True)
    ]
    heap = [(-inf, group) for group in range(len(edges))]
    while heap:
        _, a = heappop(heap)
        if not edges[a]:  # it has been merged, or is a whole part of the graph
            continue
        pull, b = max((weight / volumes[b], b) for b, weight in edges[a].items())
        affinity = pull / volumes[a]
        if not heap or affinity >= -heap[0][0]:
            weight, smaller = edges[a][b], min(volumes[a], volumes[b])
            by_chance = volumes[a] * volumes[b] / total
            loose = _SHARE_OF_VOLUME * smaller + _SHARE_OF_CHANCE * by_chance
            yield Merge(a, b, log1p(by_chance / weight), weight > loose)
            _absorb(edges, a, b)
            volumes[a] += volumes[b]
        heappush(heap, (-affinity, a))


def _absorb(edges: list[dict[int, float]], a: int, b: int) -> None:
    """Hand the edges of group b to group a."""
    for other, weight in edges[b].items():
        del edges[other][b]
        if other != a:
            edges[a][other] = edges[other][a] = edges[a].get(other, 0) + weight
    edges[b] = {}


def join_parts(points: Array, graph: sparse.csr_array, above: float) -> list[Merge]:
    """Join the separate parts of the graph, those with the nearest members first.

    This is single linkage by Prim's algorithm. Its heights follow the distances, and
    lie between `above` and twice that.
    """
    n_parts, parts = connected_components(graph, directed=False)
    distances, outside = np.full(len(points), inf), np.ones(len(points), bool)
    last, links = 0, []
    for _ in range(n_parts - 1):
        inside = parts == parts[last]
        outside[inside], distances[inside] = False, inf
        found = pairwise_distances_argmin_min(points[outside], points[inside])[1]
        distances[outside] = np.minimum(distances[outside], found)
        nearest = int(distances.argmin())
        links.append((float(distances[nearest]), last, nearest))
        last = nearest
    longest = max(links, default=(0,))[0] or 1
    return [Merge(a, b, above * (1 + d / longest), False) for d, a, b in sorted(links)]


def as_linkage(merges: Sequence[Merge]) -> Array:
    """Write the merges of a whole tree in SciPy's format."""
    n = len(merges) + 1
    groups, nodes, rows = DisjointSet(range(n)), list(range(n)), []
    for node, (a, b, height, _) in enumerate(merges, n):
        children = sorted([nodes[groups[a]], nodes[groups[b]]])
        groups.merge(a, b)
        nodes[groups[a]] = node
        rows.append([*children, height, groups.subset_size(a)])
    linkage = np.array(rows, float).reshape(-1, 4)
    linkage[:, 2] = np.maximum.accumulate(linkage[:, 2])  # they can fall by rounding
    return linkage


def cut(linkage: Array, merges: Sequence[Merge], n_clusters: int | None) -> Array:
    """Go down from the root, and return the node at which each leaf's cluster ends.

    The last merges are undone to give `n_clusters`, or with None the loose ones.
    """
    n = len(merges) + 1
    tops = list(range(2 * n - 1))
    for step in reversed(range(n - 1)):
        node = n + step
        whole = step < n - n_clusters if n_clusters else merges[step].cohesive
        if whole or tops[node] != node:
            for child in linkage[step, :2]:
                tops[int(child)] = tops[node]
    return np.array(tops[:n])
