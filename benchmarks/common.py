"""What the benchmarks share: the real maps, the test field, and timing."""

import argparse
import importlib
import os
import platform
import sys
import time
from pathlib import Path

import astropy.units as u
import numpy as np

import astro_ilcdetect as ilc

SHARED = Path(os.environ.get("ILCDETECT_SHARED", Path(__file__).resolve().parents[2] / "shared"))
FWHM = 7.0
SIGMA = FWHM / np.sqrt(8 * np.log(2))
SPECTRUM = np.array([2.0, 1.0, 0.6, 0.4, 0.2, 0.06, 0.02]) + 0.5
NULL = np.array([np.ones(7), np.linspace(-1, 2, 7) ** 3])


def real_maps(name):
    """Return the folder of some real maps, or stop and say where they are looked for."""
    if not (SHARED / "data" / name).is_dir():
        sys.exit(
            f"{SHARED / 'data' / name} is absent. Set ILCDETECT_SHARED to the folder that "
            f"holds data/."
        )
    return SHARED / "data" / name


def yardstick(name):
    """Import the module that scores some real maps."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(SHARED / "yardstick"))  # first, since it too has a surveys.py
    return importlib.import_module(name)


def wmap_sky():
    """Return WMAP's five maps of the whole sky, with the facts that their headers lack."""
    files = [real_maps("wmap") / f"allsky_{band}.fits" for band in ("K", "Ka", "Q", "V", "W")]
    frequencies = [22.8, 33, 40.7, 60.8, 93.5] * u.GHz
    return ilc.read_bands(files, frequencies=frequencies, fwhm=1.05 * u.deg, frame="galactic")


def parser_of_parts(description, parts):
    """Return a parser whose ``parts`` are the functions named on the command line, or all."""
    by_name = {part.__name__: part for part in parts}

    def named(name):
        if name not in by_name:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(by_name)}")
        return by_name[name]

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", type=named, default=parts, help=", ".join(by_name))
    return parser


def field(size, n_sources, seed=0, psf=None):
    """Return seven bands of unit noise with sources of 1 to 10 times SPECTRUM; and where."""
    rng = np.random.default_rng(seed)
    cube = rng.standard_normal((7, size, size), np.float32)
    xy = rng.uniform(20, size - 21, (n_sources, 2))
    for (x, y), amplitude in zip(xy, 10 ** rng.uniform(0, 1, n_sources), strict=True):
        box = np.s_[int(y) - 20 : int(y) + 21, int(x) - 20 : int(x) + 21]
        dy, dx = np.mgrid[box] - np.array([y, x])[:, None, None]
        shape = np.exp(-(dx**2 + dy**2) / (2 * SIGMA**2)) if psf is None else psf(dx, dy)
        cube[:, *box] += amplitude * SPECTRUM[:, None, None] * shape
    return cube, xy


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def time_ratio(function, peer, repeats=5):
    """Return the ratio of two median wall-clock times.

    They are taken in turn, since a machine's speed drifts.
    """
    times = [(seconds(function), seconds(peer)) for _ in range(repeats + 1)]
    return np.divide(*np.median(times[1:], axis=0))  # the first round warms the caches


def machine():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def report(name, value, target=None, most=True):
    verdict = "" if target is None else f"  target {'<=' if most else '>='} {target:g}: "
    verdict += (
        ""
        if target is None
        else "met"
        if (value <= target if most else value >= target)
        else "MISSED"
    )
    print(f"{name:58}{value:8.3f}{verdict}", flush=True)
