from importlib.metadata import version as installed

project = "astro-ilcdetect"
author = "The astro-ilcdetect developers"
copyright = author
release = installed(project)

extensions = ["sphinx.ext.autodoc", "numpydoc", "sphinx_click"]
html_theme = "furo"
exclude_patterns = ["_build"]
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
