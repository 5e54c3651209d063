"""The experiments of arXiv:2012.14594."""
