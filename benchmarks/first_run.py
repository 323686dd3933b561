"""Time six ordinary commands with nothing compiled, and then again."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import machine, real_maps, report, seconds


def six_commands():
    """Return the arguments of each command. The demo comes first: two others read its sky."""
    virgo = sorted(real_maps("wmap").glob("virgo_*.fits"))
    almagal, primary_beam = (
        real_maps("single") / f"alma_almagal_124103_{name}.fits" for name in ("pbcor", "pb")
    )
    return {
        "demo": ["demo", "demo", "--overwrite"],
        "SKA": ["detect", real_maps("sdc1") / "image.fits"],
        "Virgo": ["detect", *virgo],
        "ALMAGAL": ["detect", almagal, "--primary-beam", primary_beam],
        "all methods": ["detect", "demo/sky.fits", "--method", "all"],
        "nulls": ["detect", "demo/sky.fits", "--null", "cmb,tsz"],
    }


def run_in_turn(folder):
    """Return the time of all six, and how many of them added compiled code to the cache."""
    cache = folder / "kernels"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    run = partial(subprocess.run, check=True, capture_output=True, cwd=folder, env=environment)
    total, n_compiling = 0.0, 0
    for name, arguments in six_commands().items():
        compiled_before = set(cache.rglob("*.nbc"))
        taken = seconds(partial(run, [sys.executable, "-m", "astro_ilcdetect", *arguments]))
        n_new = len(set(cache.rglob("*.nbc")) - compiled_before)
        print(f"{name}: {taken:.1f} s, {n_new} kernels compiled", flush=True)
        total += taken
        n_compiling += n_new > 0
    return total, n_compiling


if __name__ == "__main__":
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        fresh, n_compiling = run_in_turn(Path(folder))
        warm, _ = run_in_turn(Path(folder))
    report("commands that stop to compile", n_compiling, 1)
    report("the six commands, fresh over warm", fresh / warm, 2)
