"""Time the whole call, to the table, as a multiple of DAOStarFinder on one band in the same run."""

import subprocess
import sys
import tempfile
import time

import numpy as np
import sep
from common import FWHM, NULL, SHARED, SIGMA, SPECTRUM, best_time, field, machine, report
from photutils.detection import DAOStarFinder
from pixell import analysis, enmap, utils
from scipy import fft

import astro_ilcdetect as ilc

TARGETS = {"MILC": 1, "MMILC": 1, "Adaptive": 2, "NP-MILC": 4, "NP-MMILC": 4}


def finders(**options):
    options = options if "psf" in options else {"fwhm": FWHM, **options}
    return {
        "MILC": ilc.MILCFinder(spectrum=SPECTRUM, **options),
        "MMILC": ilc.MMILCFinder(spectrum=SPECTRUM, null=NULL, **options),
        "Adaptive": ilc.AdaptiveILCFinder(spectrum=SPECTRUM, **options),
        "NP-MILC": ilc.NPMILCFinder(**options),
        "NP-MMILC": ilc.NPMMILCFinder(null=NULL, **options),
    }


def tilted(x, y):
    return np.exp(-((x + y) ** 2 / 1.2**2 + (x - y) ** 2 * 1.2**2) / (4 * SIGMA**2))


def pixell_filter(cube):
    shape, wcs = enmap.geometry(pos=(0, 0), shape=cube.shape[1:], res=0.1 * utils.arcmin, proj="tan")
    beam = np.tile(np.exp(-0.5 * (enmap.modlmap(shape, wcs) * SIGMA * 0.1 * utils.arcmin) ** 2), (7, 1, 1))
    model = analysis.NmatConstcov(enmap.enmap(np.eye(7)[:, :, None, None] * np.ones(shape), wcs), 1.0)
    return lambda: model.matched_filter(enmap.enmap(cube, wcs), enmap.enmap(beam, wcs))


def command_time(*arguments):
    return best_time(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), 3)


def main():
    print(machine())
    cube = field(2048, 500)[0].astype(float)

    def peer():
        """Time the peer afresh, since a shared machine's speed drifts."""
        return best_time(lambda: DAOStarFinder(1.5, FWHM)(cube[0]), 2)

    report("DAOStarFinder on one band, in seconds", unit := peer())
    report("sep on one band", best_time(lambda: sep.extract(cube[0], 3.0, err=1.0), 2) / unit)
    report("one FFT of every band", best_time(lambda: fft.rfft2(cube, workers=-1), 2) / unit)
    report("pixell's multifilter, maps only", best_time(pixell_filter(cube), 1, warm=False) / unit)
    report("MILC, maps only", best_time(lambda: finders()["MILC"].filter(cube)) / peer(), 1)

    holed = np.where(np.hypot(*np.indices(cube.shape[1:]) - 1024) > 943, np.nan, cube)
    cases = {
        "": (cube, {}, 1),
        ", a third NaN": (holed, {}, 2),
        ", tilted image PSF": (field(2048, 500, psf=tilted)[0], {"psf": tilted(*np.mgrid[-20:21, -20:21])}, 2),
    }
    for case, (data, options, allowance) in cases.items():
        unit = peer()
        for name, finder in finders(**options).items():
            report(name + case, best_time(lambda f=finder, d=data: f(d), 2) / unit, allowance * TARGETS[name])

    for name in ("MILC", "Adaptive"):
        one, two = (finders(workers=count)[name] for count in (1, 2))
        start, used = time.perf_counter(), time.process_time()
        single = best_time(lambda f=one: f(cube), 3)
        report(f"{name}, cores used by workers=1", (time.process_time() - used) / (time.perf_counter() - start), 1.05)
        base = best_time(lambda f=two: f(cube), 3)
        report(f"{name}, speed-up on two threads", single / base, 1.7, most=False)
        for label, size, count in (("pixels", 6476, 500), ("sources", 2048, 5000)):
            larger = field(size, count)[0]
            report(
                f"{name}, cost of ten times the {label}",
                best_time(lambda f=two, d=larger: f(d), 1, warm=False) / base,
                11,
            )

    if files := sorted(map(str, (SHARED / "data/wmap").glob("virgo_*.fits"))):
        with tempfile.TemporaryDirectory() as folder:
            outputs = "-o", f"{folder}/c.ecsv", "--regions", f"{folder}/c.reg", "--overwrite"
            detect = command_time("-m", "astro_ilcdetect", "detect", *files, *outputs)
        report(
            "ilcdetect detect on WMAP, over the imports",
            detect / command_time("-c", "import photutils.detection, regions"),
            3,
        )


if __name__ == "__main__":
    main()
