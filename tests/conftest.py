import fnmatch
import importlib
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings
from known_misses import KNOWN_MISSES

#: Whether to add the slow tests, more random examples, and every kind of finder.
THOROUGH = bool(os.environ.get("ILCDETECT_THOROUGH"))
KINDS = ["milc", "np-mmilc", "adaptive", "adaptive-nulled", "adaptive-bank"]
KINDS += ["mmilc", "np-milc"] if THOROUGH else []  # these add no code of their own

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=4 if THOROUGH else 2,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("thorough") and not THOROUGH:
            item.add_marker(pytest.mark.skip(reason="it is slow; set ILCDETECT_THOROUGH=1"))
    for pattern, reason in KNOWN_MISSES.items():
        for item in items:
            if fnmatch.fnmatchcase(item.name, pattern.replace("[", "[[]")):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=False))


@pytest.fixture(scope="session")
def shared():
    """The real maps and the yardstick, which are not part of the repository."""
    root = Path(os.environ.get("ILCDETECT_SHARED", Path(__file__).resolve().parents[2] / "shared"))
    if not (root / "data").is_dir() or not (root / "yardstick").is_dir():
        pytest.skip(f"the real maps and the yardstick are not in {root}; set ILCDETECT_SHARED")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(root / "yardstick")
        patch.setattr(sys, "dont_write_bytecode", True)
        modules = {
            name: importlib.import_module(name)
            for name in ("sky", "oracle", "baseline", "surveys", "sdc1", "structure")
        }
    return SimpleNamespace(data=root / "data", **modules)


@pytest.fixture(params=KINDS)
def kind(request):
    """The name of each kind of finder, for ``helpers.make``."""
    return request.param
