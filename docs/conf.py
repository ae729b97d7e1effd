"""The manual as a site. Its source is the checkout, so that one link suits the site and a clone."""

import inspect
from importlib.metadata import version as installed
from typing import Any

project, author = "rainfield", "The rainfield developers"
copyright, release = author, installed(project)

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx_click", "sphinx_copybutton"]
root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs/**",
    "notebooks/**",
    "rainfield/*/README.md",
]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_dmath_double_inline = True
nb_execution_mode = "off"  # the notebooks are stored with their outputs
nb_merge_streams = True
smartquotes = False  # it would turn the two hyphens of a flag into a dash

default_role = "literal"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
copybutton_exclude = ".linenos, .gp, .go"

html_theme, html_title = "furo", project
html_extra_path = ["site"]
html_copy_source = False


def _signature(app: Any, kind: str, name: str, thing: Any, *_: Any) -> tuple[str, None] | None:
    """PyMC makes distributions and step methods in `__new__`, which hides their arguments."""
    if kind != "class" or not name.startswith(("rainfield.distributions", "rainfield.samplers")):
        return None
    called = thing.__init__ if ".samplers." in name else getattr(thing, "dist", thing)
    taken = inspect.signature(called).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in taken if p.name not in ("self", "_", "ignored")]
    return str(inspect.Signature(bare)), None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _signature)
