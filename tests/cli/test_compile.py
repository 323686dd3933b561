"""The command that prepares the kernels."""

import subprocess
import sys
from pathlib import Path

import pytest

from astro_ilcdetect._kernels import compiling
from astro_ilcdetect.cli import main

# It needs a process of its own, in which no other test has used a kernel.
SCRIPT = """
import importlib, inspect, pkgutil
from astro_ilcdetect import _kernels
from astro_ilcdetect.cli import main

main(["compile"])
for found in pkgutil.iter_modules(_kernels.__path__, "astro_ilcdetect._kernels."):
    for name, function in \
inspect.getmembers(importlib.import_module(found.name), inspect.isfunction):
        state = inspect.getclosurevars(function).nonlocals
        if "compiled" in state:
            print("unused" if state["compiled"] is None else "ready", name)
"""


def test_it_prepares_every_kernel_and_says_where_they_are():
    result = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    message, *kernels = result.stdout.splitlines()
    assert "ready fit_components" in kernels
    assert [line for line in kernels if not line.startswith("ready")] == []
    folder = Path(message.partition("kept in ")[2].removesuffix("."))
    assert any(folder.rglob("*fit_components*.nbc"))


def test_it_refuses_if_nothing_could_be_kept(monkeypatch, capsys):
    monkeypatch.setattr(compiling, "cache_folder", lambda: None)
    with pytest.raises(SystemExit, match="1"):
        main(["compile"])
    assert "Set NUMBA_CACHE_DIR" in capsys.readouterr().err
