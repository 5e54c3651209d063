"""Cutting the trees of several scales into clusters, and choosing among them."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.stats import entropy
from sklearn.metrics import normalized_mutual_info_score as agreement

from .._core.aliases import Array
from .._core.threads import cached_property
from .neighbours import Neighbours, n_neighbours_for
from .paris import Forest, Link, joining, links_between, paris

# The last perplexity only judges the one before it.
PERPLEXITIES = 4.0, 8.0, 16.0, 32.0, 64.0
# Two halves are one cluster if the weight between them exceeds the sum of two amounts.
# Without the first, many clusters run together; without the second, small ones do.

# The first is this times the size of the smaller half.
_OF_SIZE = 0.01
# The second is this times the weight that edges laid at random would put there.
_OF_CHANCE = 0.07
# A chance gap is no wider than the gaps beside it. So a split must have so many times
# the Paris distance of its children's own splits. The finest graphs follow curves, on
# which a true gap stands out less.
_STANDS_OUT = 6
_STANDS_OUT_IF_FINE = 4
# Few, large clusters agree with each other easily, so each step to a wider scale is
# charged this much of the agreement.
_STEP_COST = 0.02
# Shapes as near as two moons are apart at one scale only. So it also counts, for this
# much less, if the next tree has the same clusters without setting them apart.
_UNCONFIRMED_COST = 0.08
# One large cluster and a few outlying groups are steady, and say little. Clusters that
# edges connect are charged up to this much for the unevenness of their sizes.
_UNEVEN_COST = 0.3
# Bursts of near-copies are steady too. So clusters that outnumber twice the root of the
# number of points are charged. They then give way to a wider scale that is confirmed.
_MANY = 2
_MANY_COST = 0.2


class Scales:
    """The trees of some distinct points, each built when it is first needed."""

    def __init__(
        self, points: Array, perplexities: Sequence[float], n_neighbors: int
    ) -> None:
        self.perplexities = perplexities
        self._n_neighbors = n_neighbors
        self._points = points
        self._forests = dict[int, Forest]()
        count = n_neighbours_for(max(perplexities), n_neighbors)
        self._neighbours = Neighbours.of(points, count)

    def cluster(self, n_clusters: int | None) -> tuple[int, Array]:
        """Return the chosen scale, by its place, and its groups numbered from 0."""
        at_gaps = cache(self._cut_at_gaps)
        scale = self._steadiest(lambda s: self._merit(s, at_gaps(s), at_gaps(s + 1)))
        if n_clusters is None or n_clusters == at_gaps(scale).max() + 1:
            return scale, at_gaps(scale)
        cut = cache(partial(self._cut, n_clusters=n_clusters))

        def merit(scale: int) -> float:
            # Surplus parts, such as bursts of near-copies, are joined by the same links
            # at every scale. That agreement says nothing of the graph.
            by_graph = min(n_clusters / self._forest(scale).n_parts, 1)
            return by_graph * agreement(cut(scale), cut(scale + 1))

        scale = self._steadiest(merit)
        return scale, cut(scale)

    def tree(self, scale: int) -> tuple[Array, Array]:
        """Return two points and a height for each merge of a scale's whole tree.

        Separate parts join above all else, and below twice that.
        """
        forest = self._forest(scale)
        links = np.reshape(self._links(scale), (-1, 3))
        heights = np.log1p(forest.distances)
        above = heights[-1] * (1 + links[:, 0] / (links[:, 0].max(initial=0) or 1))
        return np.vstack([forest.members(), links[:, 1:].astype(int)]), np.r_[
            heights, above
        ]

    def _steadiest(self, merit: Callable[[int], float]) -> int:
        """Return the scale whose merit is highest after the cost of its steps."""
        best = 0
        highest = -np.inf
        for scale in range(len(self.perplexities) - 1):
            cost = _STEP_COST * scale
            if 1 - cost <= highest:
                # No merit exceeds 1, so no wider scale can win.
                break
            if (value := merit(scale) - cost) > highest:
                best = scale
                highest = value
        return best

    def _merit(self, scale: int, groups: Array, wider: Array) -> float:
        """Say how well the next scale, whose clusters are `wider`, confirms these."""
        if (count := int(groups.max()) + 1) == 1:
            return 0.0
        if_cut_alike = agreement(groups, self._cut(scale + 1, count))
        confirmed = max(agreement(groups, wider), if_cut_alike - _UNCONFIRMED_COST)
        if count > _MANY * np.sqrt(len(groups)):
            confirmed -= _MANY_COST
        if count == self._forest(scale).n_parts:
            return confirmed
        return confirmed - _UNEVEN_COST * (1 - entropy(np.bincount(groups), base=count))

    def _cut_at_gaps(self, scale: int) -> Array:
        """Cut a tree, with no number given, wherever a weak merge spans a clear gap."""
        forest = self._forest(scale)
        fine = self.perplexities[scale] <= PERPLEXITIES[0]
        n = forest.n_points
        sizes = forest.sizes
        firm = _OF_SIZE * sizes.min(axis=1) + _OF_CHANCE * sizes.prod(axis=1) / n
        beside = np.sqrt(
            np.r_[np.zeros(n), forest.distances][forest.children].prod(axis=1)
        )
        factor = _STANDS_OUT_IF_FINE if fine else _STANDS_OUT
        stands_out = forest.distances > factor * beside
        undone = np.zeros(n + len(sizes), bool)
        for step in np.flatnonzero(forest.weights <= firm):
            undone[n + step] = stands_out[step] or undone[forest.children[step]].any()
        return forest.groups(undone[n:])

    def _cut(self, scale: int, n_clusters: int) -> Array:
        """Undo the last merges, or join the nearest parts, to leave `n_clusters`."""
        forest = self._forest(scale)
        steps = np.arange(len(forest.children))
        groups = forest.groups(steps >= forest.n_points - n_clusters)
        if (surplus := forest.n_parts - n_clusters) <= 0:
            return groups
        ends = groups[np.array(self._links(scale)[:surplus])[:, 1:].astype(int)]
        joined = sparse.coo_array((np.ones(surplus), ends.T), (forest.n_parts,) * 2)
        return connected_components(joined, directed=False)[1][groups]

    def _forest(self, scale: int) -> Forest:
        if scale not in self._forests:
            perplexity = self.perplexities[scale]
            self._forests[scale] = paris(
                self._neighbours.graph(perplexity, self._n_neighbors)
            )
        return self._forests[scale]

    def _parts(self, scale: int) -> Array:
        forest = self._forest(scale)
        return forest.groups(np.zeros(len(forest.children), bool))

    def _links(self, scale: int) -> list[Link]:
        if self._forest(scale).n_parts == 1:
            return []
        return joining(self._parts(scale), self._finest_links)

    @cached_property
    def _finest_links(self) -> list[Link]:
        """These serve every scale, since a wider graph has all the edges of a finer."""
        return links_between(self._points, self._parts(0))
