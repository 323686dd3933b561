"""Compiling the fits in a second process, while a first run compiles what it needs before them.

numba compiles on one thread, and the two halves take about as long. The second process leaves its half in the cache.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .._kernels import fit_solver, shape_fit, shape_model
from .._kernels.stamps import cut_stamps
from ..filtering.design import as_arrays, paper_filters
from ..physics.beams import GaussianBeam


@contextmanager
def head_start(cores: int) -> Iterator[subprocess.Popen | None]:
    """Start the second process, if there is a core for it and the fits are not yet compiled. It ends with the block."""
    if cores < 2 or not fit_solver.awaits_caching():
        yield None
        return
    package = str(Path(__file__).parents[2])
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, [package, os.environ.get("PYTHONPATH")]))
    }
    command = [sys.executable, "-P", "-m", __name__]
    # If it fails, the run compiles the fits itself, and meets the same error in the open.
    with subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def compile_fits() -> None:
    """Call each of the fits' kernels once, on a blank map, in the order in which a search needs them."""
    planes, centre = np.array([np.zeros((32, 32)), np.ones((32, 32))]), np.full((1, 2), 16)
    shapes = {
        "old_xy": (2,),
        "xy": (2,),
        "to_planes": (1, 1),
        "left": (6, 1),
        "response": (6, 6),
        "joint": (3,),
    }
    shapes |= {
        "old_amplitudes": (1,),
        "amplitudes": (1,),
        "pull": (1,),
        "tolerance": (),
        "step": (),
        "visible": (),
    }
    numbers = {name: np.ones((1, *shape)) for name, shape in shapes.items()}
    members = fit_solver.GroupArrays(role=np.array([fit_solver.FIXED]), centre=centre, **numbers)
    kernels = as_arrays(paper_filters(GaussianBeam(1.0, 1.0), 1, (7, 7), 1))
    fit_solver.fit_groups(planes, kernels, members, np.arange(2))

    cut_stamps(planes, centre, np.ones((8, 8)), np.empty((1, 1, 8, 8)), np.empty(1))
    modes = shape_model.Modes.of(
        8, np.ones((2, 1), int), np.ones((1, 1, 1), complex), np.ones((1, 1, 1))
    )
    data, start = shape_model.as_parts(np.ones((1, 1, 1), complex)), np.ones((1, 6))
    models, rows, outputs = (
        np.array([[0, 0, 1]]),
        np.arange(6)[None],
        (np.empty((1, 2, 6, 6)), np.empty((1, 6))),
    )
    shape_model.subtract_models(modes, data, models, start)
    shape_fit.minimise(modes, data, (1.0, 0.0, 1.0), models, start, start > 0, np.ones(1))
    shape_model.normal_equations(modes, data, models, start, rows, modes.levers[None], *outputs)


if __name__ == "__main__":
    compile_fits()
