"""Sphinx's settings for `make docs`."""

import inspect

import jaxdesign

project, release = "jaxdesign", jaxdesign.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
default_role = "literal"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks keep their outputs
autodoc_default_options = {
    "members": True,
    "imported-members": True,
    "inherited-members": "BaseException",
}
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

# The methods that users may rely on. The others serve the library and its contributors.
PUBLIC_MEMBERS = {
    "belief", "contains", "draw", "ess", "extend", "from_draws", "iat", "mean", "observe",
    "prepare", "problem", "propose", "sample", "save", "std", "to_arviz", "to_frame", "undo",
    "utility", "value",
}  # fmt: skip


def _is_skipped(app, scope, name, member, is_skipped, options):
    if scope == "module":
        return is_skipped
    is_documented = inspect.isroutine(member) or isinstance(member, property)
    return is_skipped or not (is_documented and name in PUBLIC_MEMBERS)


def setup(app):
    app.connect("autodoc-skip-member", _is_skipped)
