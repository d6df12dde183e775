"""Sphinx's settings for the manual, which builds without a network."""

import os
import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import ctexpectile

project, release = "ctexpectile", ctexpectile.__version__
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["examples", "_templates"]
templates_path = ["_templates"]
html_theme, html_title = "furo", project
html_show_copyright = html_show_sourcelink = False
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False
# scikit-learn documents the methods that it adds.
autosummary_context = {
    "hidden_methods": [
        "get_metadata_routing",
        "set_fit_request",
        "set_score_request",
        "set_output",
    ]
}

# The paper's two examples run only if their data have been fetched already.
_DATA = Path(os.environ.get("CTEXPECTILE_DATA", "~/scikit_learn_data")).expanduser()
_NEEDS = {"dutch_boys.py": "dutchboys.rda", "pitcher_salaries.py": "bbsalaries.rda"}
_ABSENT = [name for name, file in _NEEDS.items() if not (_DATA / file).exists()]


def _arguments(_: dict, script: dict) -> list[str]:
    return [str(_DATA)] if Path(script["src_file"]).name in _NEEDS else []


sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": "^" + "".join(f"(?!.*{name})" for name in _ABSENT),
    "reset_argv": _arguments,
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "min_reported_time": 1000,
    "abort_on_example_error": True,
}
# The function above cannot be pickled into Sphinx's cache, which only costs a rebuild.
suppress_warnings = ["config.cache"]


def _copy_results(app: Sphinx) -> None:
    """Make the studies' results pages of the site, since Sphinx reads one folder."""
    results = Path(app.srcdir, "results")
    shutil.rmtree(results, ignore_errors=True)
    shutil.copytree(Path(app.srcdir).parent / "benchmarks" / "results", results)


def _link_within_site(_: Sphinx, __: str, source: list[str]) -> None:
    """Point the links between the repository's files to the site's own pages."""
    text = source[0].replace("](../benchmarks/results/", "](results/")
    text = text.replace("](../../docs/", "](../")
    source[0] = re.sub(r"\]\(examples/(\w+)\.py\)", r"](gallery/\1.rst)", text)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _copy_results)
    app.connect("source-read", _link_within_site)
