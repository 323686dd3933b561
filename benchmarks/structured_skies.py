"""Score the search on skies whose sources are not isolated points.

Give the names of the parts to run, or none for all of them, and ``--seed``.
"""

import argparse
import warnings

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from common import real_maps, report, yardstick
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

structure, surveys = yardstick("structure"), yardstick("surveys")
BOLOCAM_FWHM = 33 / 7.2  # pixels


def finder_for(sky, n_bands=None, **options):
    spectrum = sky["spectrum"][:n_bands]
    return ilc.AdaptiveILCFinder(5, sky["fwhm"][:n_bands], spectrum=spectrum, **options)


def bolocam():
    return fits.getdata(real_maps("single") / "bolocam_gc.fits").squeeze().astype(float)


def mean_scores(scores):
    return {name: np.mean([score[name] for score in scores]) for name in scores[0]}


def filaments(seed):
    for n_bands, most_others in (3, 20), (1, 36):
        scores = []
        for sky in map(structure.filaments, range(seed, seed + 3)):
            finder, cube = finder_for(sky, n_bands), sky["cube"][:n_bands]
            table = finder.catalog(cube)
            lowest = np.min(finder.residual(cube, table).data, axis=(1, 2))
            hole = np.max(sky["background"][:n_bands].min(axis=(1, 2)) - lowest)
            scores.append(structure.score(sky, table) | {"hole": hole})
        mean, name = mean_scores(scores), f"filaments, {n_bands} band(s): "
        report(name + "found", mean["found"], 0.95, most=False)
        report(name + "within 2 sigma", mean["within 2 sigma"], 0.87, most=False)
        report(name + "other rows", mean["other rows"], most_others)
        report(name + "deepest hole, mJy", max(score["hole"] for score in scores), 50)


def crests(seed):
    finder = ilc.AdaptiveILCFinder(5, BOLOCAM_FWHM)
    skies = [structure.crests(bolocam(), BOLOCAM_FWHM, one) for one in range(seed, seed + 3)]
    found = [structure.score(sky, finder.catalog(sky["cube"]))["found"] for sky in skies]
    report("cores on Bolocam's crests: found", np.mean(found), 0.88, most=False)


def symmetry(seed):
    sky = structure.filaments(seed)
    ska = ilc.read_bands(real_maps("sdc1") / "image.fits")
    ska_fwhm = ilc.AdaptiveILCFinder().catalog(ska).meta["fwhm_pixels"]
    cases = {
        "filaments": (finder_for(sky), sky["cube"], 0.98),
        "Bolocam": (ilc.AdaptiveILCFinder(5, BOLOCAM_FWHM), bolocam()[None], 0.95),
        "SKA": (ilc.AdaptiveILCFinder(5, ska_fwhm), np.asarray(ska.data), 0.995),
    }
    for name, (finder, cube, target) in cases.items():
        report(f"symmetry, {name}", structure.symmetry(finder, cube), target, most=False)


def neighbours(seed):
    doubles, sidelobes = structure.doubles(seed), structure.sidelobes(seed)
    score = structure.score(doubles, finder_for(doubles).catalog(doubles["cube"]))
    report("doubles: found", score["found"])
    report("doubles: within 2 sigma", score["within 2 sigma"])
    score = structure.score(sidelobes, finder_for(sidelobes).catalog(sidelobes["cube"]))
    report("sidelobes: false rows", score["other rows"], 3)


def confused(seed):
    sky = surveys.confused(seed, 384)
    table = finder_for(sky).catalog(sky["cube"])
    is_bright = sky["peaks"][:, 0] > 10
    distance, nearest = KDTree(sky["xy"][is_bright]).query(structure.positions(table))
    errors = table["band_total_amplitude"] - sky["peaks"][is_bright][nearest]
    is_within = np.abs(errors) < 2 * table["band_total_amplitude_err"]
    report("confused: within 2 sigma", is_within[distance < 1.5].mean(), 0.88, most=False)


def extended(seed):
    for beams in 1, 2, 3, 5, 8:
        for noise in "correlated", "white":
            sky = structure.extended(seed, beams, 10, noise == "correlated")
            score = structure.score(sky, finder_for(sky).catalog(sky["cube"]))
            print(f"extended, {beams} beams, {noise} noise: {score}", flush=True)


def millimetre(seed):
    sky = surveys.millimetre(seed)
    for sizes in "auto", "point":
        table = finder_for(sky, sizes=sizes).catalog(sky["cube"])
        distance = KDTree(sky["xy"]).query(structure.positions(table))[0]
        name = f"millimetre, sizes={sizes}: "
        report(name + "false rows", np.sum(distance > 2))
        report(name + "share of the limit", surveys.limit(sky) / np.median(table["a_err"]))


def clusters(seed):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-1 / 120, 1 / 120]
    wcs.wcs.crpix = [512, 512]
    for ideal in 7, 25:
        sky = structure.cluster_grid(seed, ideal)
        bands = {"frequencies": sky["nu"] * u.GHz, "fwhm": sky["fwhm"] / 2 * u.arcmin}
        cube = ilc.BandCube(sky["cube"], wcs=wcs, unit="uK_CMB", **bands)
        table = ilc.ClusterFinder().catalog(cube)
        distance, nearest = KDTree(structure.positions(table)).query(sky["cluster_xy"])
        is_found, rows = distance < np.maximum(4, sky["theta500"] / 2), table[nearest]
        for size in np.unique(sky["theta500"]):
            own = sky["theta500"] == size
            significance = np.median(rows["significance"][own & is_found])
            y0 = np.median((rows["y0"] / sky["y0"])[own & is_found])
            print(
                f"clusters at {ideal} sigma, {size / 2:g} arcmin: found "
                f"{is_found[own].mean():.2f}, "
                f"significance {significance:.1f}, y0 over the truth {y0:.2f}"
            )
        is_within = np.abs(rows["y0"] - sky["y0"]) < 2 * rows["y0_err"]
        report(f"clusters at {ideal} sigma: within 2 sigma", is_within[is_found].mean())
        report(f"clusters at {ideal} sigma: other rows", len(table) - is_found.sum(), 2)


def main():
    parts = filaments, crests, symmetry, neighbours, confused, extended, millimetre, clusters
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--seed", type=int, default=800)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ilc.ILCDetectWarning)
    for part in parts:
        if part.__name__ in arguments.parts or not arguments.parts:
            part(arguments.seed)


if __name__ == "__main__":
    main()
