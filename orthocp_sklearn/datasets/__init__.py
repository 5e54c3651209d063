"""Planted tensors, one's own images and tables, and the COIL-100 images."""

from ._images import fetch_coil100, load_coil100, load_images
from ._planted import make_orthogonal_cp
from ._tables import from_table

__all__ = [
    "fetch_coil100",
    "from_table",
    "load_coil100",
    "load_images",
    "make_orthogonal_cp",
]
