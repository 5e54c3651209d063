"""Planted tensors, and the COIL-100 images."""

from ._coil import load_coil100
from ._fetch import fetch_coil100
from ._planted import make_orthogonal_cp

__all__ = ["fetch_coil100", "load_coil100", "make_orthogonal_cp"]
