"""Reading image files: one's own, and those of COIL-100."""

from .coil import fetch_coil100, load_coil100
from .loading import load_images

__all__ = ["fetch_coil100", "load_coil100", "load_images"]
