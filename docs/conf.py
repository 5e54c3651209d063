"""The settings of the site. Build it with ``sphinx-build -W docs build/html``."""

from orthocp_sklearn import __version__

project = "orthocp_sklearn"
release = version = __version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples", "_templates"]
templates_path = ["_templates"]
myst_heading_anchors = 3

default_role = "code"
smartquotes = False  # Curly quotes around "auto" could not be pasted into code.
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"  # The docstrings give the types, with their shapes.
numpydoc_show_class_members = False
# The rest are scikit-learn's, whose docstrings link into its own site.
autosummary_context = {
    "documented_methods": [
        "fit",
        "partial_fit",
        "fit_predict",
        "fit_transform",
        "transform",
        "inverse_transform",
        "predict",
        "score",
        "score_samples",
        "get_feature_names_out",
    ]
}

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "ignore_pattern": r"cluster_images\.py",  # It is a program that takes arguments.
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "capture_repr": (),
}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {"index": [], "mathematics": [], "code": []}
