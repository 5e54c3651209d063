"""`GraphClustering`: its graphs, their trees, and the choice among their cuts."""
