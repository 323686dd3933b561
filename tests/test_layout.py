"""Imports run one way, and the public names are the documented ones."""

import ast
from pathlib import Path

import astro_ilcdetect as ilc

ROOT = Path(ilc.__file__).parent
LAYERS = """
    exceptions pieces physics spectra _kernels models noise detect catalog fit
    data bands io tiling engine finders simulate survey display plot cli
""".split()  # noqa: SIM905


def test_each_layer_imports_only_earlier_ones():
    for path in ROOT.rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in (
            ()
            if parts[0].startswith("__")
            else ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        ):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.index(imported) <= LAYERS.index(parts[0]), (
                    f"{path} imports {imported}"
                )


def test_every_public_name_exists_and_is_documented():
    docs = "".join(
        path.read_text(encoding="utf-8")
        for path in (Path(__file__).parents[1] / "docs").glob("*.rst")
    )
    for name in ilc.__all__:
        assert getattr(ilc, name).__doc__
        assert f":: {name}\n" in docs or f":: astro_ilcdetect.{name}\n" in docs


def test_only_the_compiled_package_compiles():
    for path in ROOT.rglob("*.py"):
        imports = [
            node
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if hasattr(node, "module")
        ]
        tuned = any(str(node.module).split(".")[-1] in ("jit", "simd", "sums") for node in imports)
        assert path.parent.name == "_kernels" or not tuned, path
