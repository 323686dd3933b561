"""Time the whole call, to the table, on maps like those that people have.

Each is a ratio to a peer in the same run. Give the names of the parts to run, or none for all.
"""

import subprocess
import sys
import warnings
from functools import partial

import astropy.units as u
import numpy as np
from common import machine, parser_of_parts, report, seconds, time_ratio, wmap_sky
from peers import positions
from photutils.detection import DAOStarFinder

import astro_ilcdetect as ilc


def millimetre_cube(size):
    """Return the sky with its beams in pixels.

    With its WCS, a wide field would be cut into zones, each with a halo.
    """
    cube = ilc.simulate.millimetre_sky(size=size)[0]
    return ilc.BandCube(
        cube.data.astype(np.float32),
        unit="uK_CMB",
        frequencies=cube.frequencies,
        fwhm=[4.1, 2.8, 2.0],
    )


def millimetre():
    cube = millimetre_cube(2048)
    dao = partial(DAOStarFinder(120.0, 4.1), cube.data[0])  # 5 times the white noise
    known = partial(ilc.AdaptiveILCFinder, spectrum="powerlaw:-0.6")
    finders = {
        "adaptive, spectrum known, points": (known(sizes="point"), 2),
        "adaptive, default": (ilc.AdaptiveILCFinder(), 3.5),
    }
    finders["MILC"] = ilc.MILCFinder(spectrum="powerlaw:-0.6"), 3
    for name, (finder, target) in finders.items():
        report(f"millimetre, {name}", time_ratio(partial(finder, cube), dao, 1), target)
    one, two = (partial(known(workers=count), cube) for count in (1, 2))
    report("millimetre, speed-up on two threads", time_ratio(one, two, 3), 1.7, most=False)


def confused():
    cube = ilc.simulate.confused_sky(size=1024)[0]
    dao = partial(DAOStarFinder(15.0, 18.2 / 6), cube.data[-1])
    report("confused, adaptive", time_ratio(partial(ilc.AdaptiveILCFinder(), cube), dao, 1), 20)


def cut_out():
    y, x = np.indices((64, 64))
    cube = np.random.default_rng(0).normal(size=(3, 64, 64))
    for peak, x0, y0 in (20, 20, 22), (10, 44, 40):
        cube += peak * np.exp(-4 * np.log(2) * ((x - x0) ** 2 + (y - y0) ** 2) / 16)
    finder, dao = ilc.AdaptiveILCFinder(5, 4.0, spectrum=[1, 1, 1]), DAOStarFinder(5.0, 4.0)
    report("a 3 x 64² cut-out", time_ratio(partial(finder, cube), partial(dao, cube[0])), 6)


def importing():
    ours, theirs = (
        partial(subprocess.run, [sys.executable, "-c", statement], check=True)
        for statement in (
            "from astro_ilcdetect import AdaptiveILCFinder",
            "from photutils.detection import DAOStarFinder",
        )
    )
    report("importing a finder, over importing photutils'", time_ratio(ours, theirs, 9), 1.5)


def scaling():
    small, large = (partial(ilc.AdaptiveILCFinder(), millimetre_cube(size)) for size in (768, 2432))
    report("millimetre, cost of ten times the pixels and sources", time_ratio(large, small, 3), 11)


def deblending():
    def measuring(size):
        cube, truth = ilc.simulate.confused_sky(size=size)
        known = positions(truth[truth["band_total_flux"][:, -1] > 6 * u.mJy])
        return partial(ilc.AdaptiveILCFinder().measure, cube, known, deblend=True)

    small, large = measuring(256), measuring(810)
    small()
    report(
        "deblending, cost of ten times the pixels and positions",
        seconds(large) / seconds(small),
        11,
    )


def clump():
    """Deblend positions that are 0.7 beam apart, so that each is tied to all the others."""

    def measuring(side):
        cube = np.random.default_rng(0).normal(size=(3, 256, 256))
        known = 30 + 2.8 * np.indices((side, side)).reshape(2, -1).T
        finder = ilc.AdaptiveILCFinder(5, 4.0, spectrum=[1, 1, 1])
        return partial(finder.measure, cube, known, deblend=True)

    for fewer, more in (14, 20), (28, 40):
        ratio = time_ratio(measuring(more), measuring(fewer), 1)
        report(f"one clump, cost of {more**2} positions over {fewer**2}", ratio)


def sphere(nside=512):
    values = np.random.default_rng(0).standard_normal((3, 12 * nside**2), np.float32)
    side, fwhm = int(np.sqrt(values.shape[1])), np.array([5.6, 4.2, 3.0])
    bands = {"frequencies": [100, 143, 217] * u.GHz, "unit": "K_CMB"}
    pixel = np.sqrt(np.pi / 3) / nside * u.rad
    spherical = ilc.HealpixCube(values, frame="galactic", order="ring", fwhm=fwhm * pixel, **bands)
    flat = ilc.BandCube(values[:, : side**2].reshape(3, side, side), fwhm=fwhm, **bands)
    for name, spectrum in ("one spectrum", "powerlaw:0"), ("the default bank", None):
        search = ilc.AdaptiveILCFinder(spectrum=spectrum).catalog
        ratio = time_ratio(partial(search, spherical), partial(search, flat), 1)
        report(f"HEALPix over a flat map, {name}", ratio, 4)


def wmap():
    sky = wmap_sky()
    values = np.random.default_rng(0).standard_normal(np.shape(sky.data), np.float32)
    bands = {"frequencies": sky.frequencies, "fwhm": 1.05 * u.deg, "unit": "mK_CMB"}
    noise = ilc.HealpixCube(values, frame="galactic", order="ring", **bands)
    search = ilc.AdaptiveILCFinder().catalog
    search(noise)  # loads the kernels
    ratio = seconds(partial(search, sky)) / seconds(partial(search, noise))
    report("the WMAP sky, over one of noise", ratio, 4)


if __name__ == "__main__":
    parts = cut_out, importing, millimetre, confused, sphere, wmap, scaling, deblending, clump
    arguments = parser_of_parts(__doc__, parts).parse_args()
    warnings.simplefilter("ignore")
    print(machine())
    for part in arguments.parts:
        part()
