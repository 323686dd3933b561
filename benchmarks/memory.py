"""Peak memory of ``ilcdetect detect`` on a cube far larger than the limit, beside that of the imports alone."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import FWHM, SPECTRUM, field, report


def write_cube(path, size):
    header = fits.PrimaryHDU(np.broadcast_to(np.float32(0), (7, size, size))).header
    with fits.StreamingHDU(path, header) as stream:
        for plane in field(2048, 500)[0]:
            for _ in range(size // 2048):
                stream.write(np.tile(plane, (1, size // 2048)))


def peak_gigabytes(*arguments):
    with subprocess.Popen([sys.executable, *arguments]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The command failed.")
    return usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16384, help="a multiple of 2048")
    parser.add_argument("--write", help=argparse.SUPPRESS)
    arguments, extra = parser.parse_known_args()
    if arguments.write:
        sys.exit(write_cube(arguments.write, arguments.size))
    with tempfile.TemporaryDirectory() as folder:
        # A child starts from its parent's peak, so the cube is made in a process of its own.
        peak_gigabytes(__file__, "--size", str(arguments.size), "--write", cube := f"{folder}/cube.fits")
        report("the cube, in GB", Path(cube).stat().st_size / 1e9)
        report("importing photutils and numba, peak GB", peak_gigabytes("-c", "import photutils.detection, numba"))
        options = f"--fwhm {FWHM} --spectrum {','.join(map(str, SPECTRUM))} -o {folder}/c.fits".split()
        start = time.perf_counter()
        report(
            "ilcdetect detect, peak GB", peak_gigabytes("-m", "astro_ilcdetect", "detect", cube, *options, *extra), 1.5
        )
        report("ilcdetect detect, in seconds", time.perf_counter() - start)
