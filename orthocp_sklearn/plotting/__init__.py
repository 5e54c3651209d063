"""Plots of a fit, of clusters and of a search. Needs matplotlib, imported on use.

Every function draws on the axes that it is given, or on a new figure, and returns
them. None calls `show`.
"""

from ._clusters import plot_clusters
from ._components import plot_components
from ._factors import plot_factors
from ._loadings import plot_loadings
from ._progress import plot_convergence, plot_grid_search
from ._scores import plot_scores
from ._trajectories import plot_trajectories

__all__ = [
    "plot_clusters",
    "plot_components",
    "plot_convergence",
    "plot_factors",
    "plot_grid_search",
    "plot_loadings",
    "plot_scores",
    "plot_trajectories",
]
