"""Peak memory of ``ilcdetect detect`` on a very large cube, or on a sphere of Planck's size."""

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


def write_sphere(folder, nside):
    """Write three bands as Planck does: nested, in rows of 1024, and with its beams."""
    rng = np.random.default_rng(0)
    for ghz, arcmin in ((100, 9.7), (143, 7.3), (217, 5.0)):
        values = 1e-4 * rng.standard_normal((12 * nside**2 // 1024, 1024), np.float32)
        table = fits.BinTableHDU.from_columns(
            [fits.Column("I_STOKES", "1024E", "K_CMB", array=values)]
        )
        table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="G", NSIDE=nside)
        table.header.update(FREQ=ghz * 1e9, BMAJ=arcmin / 60 * 2048 / nside)
        table.writeto(f"{folder}/{ghz}.fits")


def peak_gigabytes(*arguments):
    with subprocess.Popen([sys.executable, *arguments]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The command failed.")
    return usage.ru_maxrss * 1024 / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=16384, help="a multiple of 2048")
    parser.add_argument("--nside", type=int, help="search three HEALPix maps instead")
    parser.add_argument("--write", help=argparse.SUPPRESS)
    arguments, extra = parser.parse_known_args()
    if folder := arguments.write:
        return (
            write_sphere(folder, arguments.nside)
            if arguments.nside
            else write_cube(f"{folder}/c.fits", arguments.size)
        )
    with tempfile.TemporaryDirectory() as folder:
        # A child starts from its parent's peak, so the maps are made in a process of their own.
        peak_gigabytes(*sys.argv, "--write", folder)
        files = sorted(Path(folder).iterdir())
        report("the maps, in GB", sum(path.stat().st_size for path in files) / 1e9)
        report(
            "importing photutils and numba, peak GB",
            peak_gigabytes("-c", "import photutils.detection, numba"),
        )
        options = (
            []
            if arguments.nside
            else ["--fwhm", str(FWHM), "--spectrum", ",".join(map(str, SPECTRUM))]
        )
        start = time.perf_counter()
        peak = peak_gigabytes(
            "-m", "astro_ilcdetect", "detect", *files, "-o", f"{folder}/rows.fits", *options, *extra
        )
        report("ilcdetect detect, peak GB", peak, 3 if arguments.nside else 1.5)
        return report("ilcdetect detect, in seconds", time.perf_counter() - start)


if __name__ == "__main__":
    main()
