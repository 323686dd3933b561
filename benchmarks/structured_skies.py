"""Score the search on skies whose sources are not isolated points.

Give the names of the parts to run, or none for all of them, and ``--seed``.
"""

import warnings

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy_healpix import HEALPix
from common import parser_of_parts, real_maps, report, wmap_sky, yardstick
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

structure, surveys = yardstick("structure"), yardstick("surveys")
BOLOCAM_FWHM = 33 / 7.2  # pixels
WMAP_FWHM = 1.1 / 0.25  # pixels; interpolation widens the beam a little

#: Each component's offset and own FWHM, in beams, and its flux in units of the noise's rms.
COMPOUND_SOURCES = {
    "doubles": [(-0.8, 0.8, 120.0), (0.8, 0.8, 80.0)],
    "triples": [(-1.6, 1.2, 160.0), (0.0, 0.0, 60.0), (1.6, 1.2, 120.0)],
    "cores in haloes": [(0.0, 0.0, 60.0), (0.2, 3.0, 300.0)],
}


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


def galactic_plane(band):
    """Return 40 degrees of latitude of one WMAP band, on pixels of a quarter of a degree."""
    sky = wmap_sky()
    latitude, longitude = np.mgrid[-20:20:0.25, -180:180:0.25] * u.deg
    longitude = longitude % (360 * u.deg)  # negative ones cannot be interpolated
    pixels = HEALPix(sky.nside, sky.order)
    return pixels.interpolate_bilinear_lonlat(longitude, latitude, np.asarray(sky.data[band]))


def crests(seed):
    maps = {
        "Bolocam": (bolocam(), BOLOCAM_FWHM),
        "the plane in WMAP's K band": (galactic_plane(0), WMAP_FWHM),
        "the plane in WMAP's W band": (galactic_plane(-1), WMAP_FWHM),
    }
    for name, (image, fwhm) in maps.items():
        finder = ilc.AdaptiveILCFinder(5, fwhm)
        skies = [structure.crests(image, fwhm, one) for one in range(seed, seed + 8)]
        found = [structure.score(sky, finder.catalog(sky["cube"]))["found"] for sky in skies]
        report(f"cores on crests, {name}: found", np.mean(found), 0.88, most=False)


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


def sums(seed, n=640):
    fwhm, rng = np.array([4.0]), np.random.default_rng(seed)
    for name, components in COMPOUND_SOURCES.items():
        centres = structure.grid(rng, n, 80)
        angle = rng.uniform(0, 2 * np.pi, len(centres))
        along = fwhm * np.column_stack([np.cos(angle), np.sin(angle)])
        cube = rng.normal(size=(1, n, n))
        for offset, size, flux in components:
            fluxes = np.full((len(centres), 1), flux)
            cube += surveys.render(n, centres + offset * along, fluxes, fwhm, size * fwhm[0])
        sources = ilc.sum_components(ilc.AdaptiveILCFinder(5, fwhm).catalog(cube))
        rows = sources[KDTree(structure.positions(sources)).query(centres)[1]]
        truth = sum(flux for *_, flux in components)
        miss = np.abs(rows["band_total_amplitude"] - truth)
        is_within = miss < 2 * rows["band_total_amplitude_err"]
        report(f"summed {name}: share within 10 %", np.mean(miss < 0.1 * truth))
        report(f"summed {name}: within 2 sigma", is_within.mean(), 0.87, most=False)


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


def cirrus(seed):
    skies = [yardstick("sky").cirrus(one) for one in range(seed, seed + 4)]
    fwhm = yardstick("sky").FWHM
    for sizes in "auto", "point":
        n_false = []
        for sky in skies:
            finder = ilc.AdaptiveILCFinder(5, fwhm, spectrum=sky["spectrum"], sizes=sizes)
            distance = KDTree(sky["xy"]).query(structure.positions(finder.catalog(sky["cube"])))[0]
            n_false.append(np.sum(distance > fwhm))
        report(f"cirrus, sizes={sizes}: false rows a sky", np.mean(n_false))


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
    galactic = filaments, crests, symmetry, cirrus
    extragalactic = neighbours, sums, confused, extended, millimetre, clusters
    parser = parser_of_parts(__doc__, galactic + extragalactic)
    parser.add_argument("--seed", type=int, default=800)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ilc.ILCDetectWarning)
    for part in arguments.parts:
        part(arguments.seed)


if __name__ == "__main__":
    main()
