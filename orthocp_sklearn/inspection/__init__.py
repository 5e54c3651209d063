"""Reading a fitted model: its loadings, how sure they are, and its samples.

`model` is an `OrthogonalCP`, or a Pipeline that holds one. The frames need pandas.
"""

from ._bootstrap import bootstrap
from ._loadings import loadings
from ._resampling import stability
from ._samples import distances, trajectories

__all__ = ["bootstrap", "distances", "loadings", "stability", "trajectories"]
