"""Run the tutorial, and keep the figures that it draws: ``python docs/make_figures.py``."""

import contextlib
import doctest
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DOCS / "virgo", folder, dirs_exist_ok=True)
        shutil.copy(DOCS / "tutorial.rst", folder)
        result = doctest.testfile("tutorial.rst", module_relative=False, encoding="utf-8")
        for figure in Path(folder).glob("*.png"):
            shutil.copy(figure, DOCS)
    sys.exit(result.failed)
