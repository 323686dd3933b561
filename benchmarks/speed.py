"""Time the whole call, to the table, as a multiple of DAOStarFinder on one band in the same run."""

import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import sep
from common import FWHM, NULL, SHARED, SIGMA, SPECTRUM, field, machine, report, seconds, time_ratio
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
    shape, wcs = enmap.geometry(
        pos=(0, 0), shape=cube.shape[1:], res=0.1 * utils.arcmin, proj="tan"
    )
    beam = np.tile(
        np.exp(-0.5 * (enmap.modlmap(shape, wcs) * SIGMA * 0.1 * utils.arcmin) ** 2), (7, 1, 1)
    )
    model = analysis.NmatConstcov(
        enmap.enmap(np.eye(7)[:, :, None, None] * np.ones(shape), wcs), 1.0
    )
    return lambda: model.matched_filter(enmap.enmap(cube, wcs), enmap.enmap(beam, wcs))


def command(*arguments):
    return partial(subprocess.run, [sys.executable, *arguments], check=True, capture_output=True)


def beside_dao(cube):
    dao = partial(DAOStarFinder(1.5, FWHM), cube[0])
    report("DAOStarFinder on one band, in seconds", np.median([seconds(dao) for _ in range(3)]))
    report("sep on one band", time_ratio(lambda: sep.extract(cube[0], 3.0, err=1.0), dao))
    report("one FFT of every band", time_ratio(lambda: fft.rfft2(cube, workers=-1), dao))
    report("pixell's multifilter, maps only", time_ratio(pixell_filter(cube), dao, 1))
    report("MILC, maps only", time_ratio(partial(finders()["MILC"].filter, cube), dao), 1)
    stretched, image = (
        field(2048, 500, psf=tilted)[0].astype(float),
        tilted(*np.mgrid[-20:21, -20:21]),
    )
    cases = {
        "": (cube, {}, 1),
        ", a third NaN": (
            np.where(np.hypot(*np.indices(cube.shape[1:]) - 1024) > 943, np.nan, cube),
            {},
            2,
        ),
        ", tilted image PSF": (stretched, {"psf": image}, 2),
    }
    for case, (data, options, allowance) in cases.items():
        for name, finder in finders(**options).items():
            report(name + case, time_ratio(partial(finder, data), dao), allowance * TARGETS[name])
    narrow = ilc.AdaptiveILCFinder(fwhm=3, spectrum=SPECTRUM)
    report(
        "Adaptive, FWHM 3 px",
        time_ratio(partial(narrow, cube), partial(DAOStarFinder(1.5, 3), cube[0]), 1),
    )


def scaling(cube):
    # A shared machine may not deliver both of its cores, and then nothing can reach the target.
    transforms = (partial(fft.rfft2, cube, workers=count) for count in (1, 2))
    report("one FFT of every band, speed-up on two threads", time_ratio(*transforms, 9))
    for name in ("MILC", "Adaptive"):
        one, two = (finders(workers=count)[name] for count in (1, 2))
        base, used = partial(two, cube), time.process_time()
        wall = seconds(partial(one, cube))
        report(f"{name}, cores used by workers=1", (time.process_time() - used) / wall, 1.05)
        report(
            f"{name}, speed-up on two threads",
            time_ratio(partial(one, cube), base, 9),
            1.7,
            most=False,
        )
        for label, size, count in (("pixels", 6476, 500), ("sources", 2048, 5000)):
            larger = partial(two, field(size, count)[0].astype(float))
            report(f"{name}, cost of ten times the {label}", time_ratio(larger, base, 3), 11)


def start_up(files):
    with tempfile.TemporaryDirectory() as folder:
        outputs = "-o", f"{folder}/c.ecsv", "--regions", f"{folder}/c.reg", "--overwrite"
        detect = command("-m", "astro_ilcdetect", "detect", *files, *outputs)
        imports = command("-c", "import photutils.detection, regions")
        report("ilcdetect detect on WMAP, over the imports", time_ratio(detect, imports), 3)


def main():
    print(machine())
    cube = field(2048, 500)[0].astype(float)
    beside_dao(cube)
    scaling(cube)
    if files := sorted((SHARED / "data/wmap").glob("virgo_*.fits")):
        start_up(files)


if __name__ == "__main__":
    main()
