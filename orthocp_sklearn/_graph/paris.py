"""A tree of points, by the Paris linkage on a graph of their near neighbours.

The linkage is from Bonald, Charpentier, Galland and Hollocou, "Hierarchical Graph
Clustering using Node Pair Sampling" (2018). Nothing here is as large as N x N.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from sklearn.metrics import pairwise_distances_argmin_min

from .._core.aliases import Array

# Ties, as on a grid, would leave a round with one pair to merge. So each weight is
# moved by up to this fraction, in a fixed pattern.
_TIE_BREAK = 1e-5

# A distance, and the two points that it lies between.
Link = tuple[float, int, int]


@dataclass(frozen=True)
class Forest:
    """The merges within each connected part of a graph, by rising Paris distance.

    Nodes are numbered as in SciPy: the points, and then one for each merge.
    """

    n_points: int
    # (n_merges, 2): the two nodes that each merge joins.
    children: Array
    # (n_merges, 2): the number of points in each child.
    sizes: Array
    # The weight between the children.
    weights: Array
    distances: Array

    @property
    def n_parts(self) -> int:
        return self.n_points - len(self.children)

    def groups(self, undone: Array) -> Array:
        """Number the groups that are left without some merges and all above those."""
        n = self.n_points
        whole = (~undone).tolist()
        tops = list(range(n + len(whole)))
        for step, (a, b) in reversed(list(enumerate(self.children.tolist()))):
            if whole[step] or tops[n + step] != n + step:
                tops[a] = tops[b] = tops[n + step]
        return np.unique(tops[:n], return_inverse=True)[1]

    def members(self) -> Array:
        """Return one point from each child of each merge."""
        points = list(range(self.n_points))
        for first in self.children[:, 0].tolist():
            points.append(points[first])
        return np.array(points)[self.children]


def paris(graph: sparse.csr_array) -> Forest:
    """Merge the two nearest groups until no edges are left. This overwrites the graph.

    Their Paris distance is the product of their sizes, over the weight between them and
    over the number of points. A merge brings no other group nearer. So all the pairs
    that are each other's nearest can merge in one round, and the tree is the same.
    """
    n = graph.shape[0]
    pattern = (1 + _TIE_BREAK * np.sin(np.arange(n) ** 2.0) / 2).astype(np.float32)
    graph.data *= pattern[graph.indices] * np.repeat(pattern, np.diff(graph.indptr))
    nodes = np.arange(n)
    sizes = np.ones(n)
    heights = np.zeros(n)
    rounds = [np.empty((0, 6))]
    n_nodes = n
    while graph.nnz:
        a, b, weights = _nearest_pairs(graph, sizes)
        # Rounding may put a merge a little below its children.
        below = np.maximum(heights[a], heights[b])
        heights[a] = np.maximum(sizes[a] * sizes[b] / weights / n, below)
        columns = nodes[a], nodes[b], sizes[a], sizes[b], weights, heights[a]
        rounds.append(np.column_stack(columns))
        nodes[a] = n_nodes + np.arange(len(a))
        n_nodes += len(a)
        sizes[a] += sizes[b]
        kept = np.delete(np.arange(len(nodes)), b)
        graph = _merged(graph, kept, a, b)
        nodes = nodes[kept]
        sizes = sizes[kept]
        heights = heights[kept]
    merges = np.concatenate(rounds)
    order = np.argsort(merges[:, 5], kind="stable")
    renamed = np.r_[:n, n + np.argsort(order)]
    merges = merges[order]
    children = renamed[merges[:, :2].astype(int)]
    return Forest(n, children, merges[:, 2:4], merges[:, 4], merges[:, 5])


def _nearest_pairs(graph: sparse.csr_array, sizes: Array) -> tuple[Array, Array, Array]:
    """Return the groups that are each other's nearest, and the weights between them."""
    degrees = np.diff(graph.indptr)
    rows = np.flatnonzero(degrees)
    pull = graph.data / sizes.astype(np.float32)[graph.indices]
    strongest = np.maximum.reduceat(pull, graph.indptr[rows])
    places = np.flatnonzero(pull == np.repeat(strongest, degrees[rows]))
    # Keep one place for each row.
    places = places[np.searchsorted(places, graph.indptr[rows])]
    nearest = np.arange(len(sizes))
    nearest[rows] = graph.indices[places]
    paired = (nearest[nearest[rows]] == rows) & (nearest[rows] > rows)
    if not paired.any():
        # Rounding has made a ring of equals.
        paired[np.argmax(strongest / sizes[rows])] = True
    return rows[paired], nearest[rows[paired]], graph.data[places[paired]]


def _merged(
    graph: sparse.csr_array, kept: Array, a: Array, b: Array
) -> sparse.csr_array:
    """Hand the edges of each b to its a, and number the `kept` groups afresh."""
    n = graph.shape[0]
    index = graph.indices.dtype
    into = np.empty(n, index)
    into[kept] = np.arange(len(kept))
    into[b] = into[a]
    columns = into[graph.indices]
    graph.data[columns == np.repeat(into, np.diff(graph.indptr))] = 0
    renamed = sparse.csr_array((graph.data, columns, graph.indptr), (n, len(kept)))
    places = into, np.arange(n, dtype=index)
    adding = sparse.csr_array((np.ones(n, np.float32), places), (len(kept), n))
    # The product also adds up repeated edges, and drops zeros.
    return adding @ renamed


def links_between(points: Array, parts: Array) -> list[Link]:
    """Return the shortest links that connect the parts, by rising length.

    This is a minimum spanning tree, by Prim's algorithm.
    """
    outside = np.arange(len(points))
    links = []
    distances = np.full(len(points), inf)
    sources = np.zeros(len(points), int)
    part = parts[0]
    while (left := parts[outside] != part).any():
        inside = outside[~left]
        outside = outside[left]
        distances = distances[left]
        sources = sources[left]
        found, lengths = pairwise_distances_argmin_min(points[outside], points[inside])
        nearer = lengths < distances
        distances[nearer] = lengths[nearer]
        sources[nearer] = inside[found[nearer]]
        best = distances.argmin()
        links.append((float(distances[best]), int(sources[best]), int(outside[best])))
        part = parts[outside[best]]
    return sorted(links)


def joining(parts: Array, links: Sequence[Link]) -> list[Link]:
    """Return those links that join parts which no shorter ones have joined."""
    joined = DisjointSet(parts.tolist())
    return [link for link in links if joined.merge(parts[link[1]], parts[link[2]])]


def as_linkage(pairs: Array, heights: Array) -> Array:
    """Write a whole tree in SciPy's format. Two points stand for each merge."""
    n = len(pairs) + 1
    groups = DisjointSet(range(n))
    nodes = list(range(n))
    rows = []
    for node, (a, b) in enumerate(pairs.tolist(), n):
        children = sorted([nodes[groups[a]], nodes[groups[b]]])
        groups.merge(a, b)
        nodes[groups[a]] = node
        rows.append([*children, groups.subset_size(a)])
    return np.insert(np.array(rows, float).reshape(-1, 3), 2, heights, axis=1)
