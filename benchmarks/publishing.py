"""Depth, deboosting, number counts and polarisation, against skies whose truth is known.

Usage: python benchmarks/publishing.py [FIRST_SEED [N_SKIES]]
"""

import sys

import astropy.units as u
import numpy as np
from astropy.table import vstack
from astropy.wcs import WCS
from common import report
from scipy import ndimage
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

SIZE = 1200  # pixels
PIXEL = 2 * u.arcsec
FWHM = 4.0  # pixels
SIGMA = FWHM / np.sqrt(8 * np.log(2))
GHZ = np.array([1.0, 1.4, 2.0])
INDEX = -0.7
SLOPE = 1.5
N_SOURCES = 6000  # above the faintest flux
BINS = np.array([5, 7, 10, 14, 20, 30, 60, 200])  # in units of the least error

#: For each kind of survey: its bands, whether its noise is smooth on the beam, and the spectrum.
SURVEYS = {
    "one band, white noise": (1, False, f"powerlaw:{INDEX}"),
    "one band, smooth noise": (1, True, f"powerlaw:{INDEX}"),
    "three bands": (3, False, f"powerlaw:{INDEX}"),
    "three bands, no spectrum given": (3, False, None),
}


def noise_maps(rng, n_bands, smooth):
    """Return noise that rises threefold along x, and gives a point about 1 mJy at its least."""
    noise = rng.normal(size=(n_bands, SIZE, SIZE)) * SIGMA * np.sqrt(np.pi)
    if smooth:
        noise = ndimage.gaussian_filter(noise, (0, SIGMA / 2**0.5, SIGMA / 2**0.5), mode="wrap")
        noise /= noise.std()
    return 1e-3 * noise * np.linspace(1, 3, SIZE)


def observe(noise, xy, fluxes):
    """Return a cube of the noise and of point sources with (source, band) fluxes in Jy."""
    data = noise.copy()
    for (x, y), flux in zip(xy, fluxes, strict=True):
        box = np.s_[max(int(y) - 9, 0) : min(int(y) + 11, SIZE)]
        box = box, np.s_[max(int(x) - 9, 0) : min(int(x) + 11, SIZE)]
        down, across = np.ogrid[box]
        beam = np.exp(-((across - x) ** 2 + (down - y) ** 2) / (2 * SIGMA**2))
        data[:, *box] += flux[:, None, None] * beam
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = [150, 20]
    wcs.wcs.crpix = [SIZE / 2, SIZE / 2]
    wcs.wcs.cdelt = PIXEL.to_value(u.deg) * np.array([-1, 1])
    frequencies = GHZ[: len(data)] * u.GHz
    return ilc.BandCube(data, wcs=wcs, unit="Jy/beam", fwhm=FWHM * PIXEL, frequencies=frequencies)


def survey(seed, n_bands, smooth, spectrum):
    """Return one sky's rows, each with its true flux and local depth; its counts; and the truth."""
    rng = np.random.default_rng(seed)
    least_error = 1e-3 / np.linalg.norm(GHZ[:n_bands] ** INDEX)
    faintest = 2 * least_error
    flux = faintest * (1 + rng.pareto(SLOPE, N_SOURCES))
    fluxes = flux[:, None] * GHZ[:n_bands] ** rng.normal(INDEX, 0.15, (N_SOURCES, 1))
    xy = rng.uniform(-0.5, SIZE - 0.5, (N_SOURCES, 2))
    cube = observe(noise_maps(rng, n_bands, smooth), xy, fluxes)

    finder = ilc.AdaptiveILCFinder(5, spectrum=spectrum, progress=False)
    rows, depth = ilc.deboost(finder.catalog(cube), SLOPE), ilc.depth(finder, cube)
    edges = BINS * least_error
    counts = ilc.number_counts(rows, depth, edges * u.Jy)
    density = -np.diff(N_SOURCES * (edges / faintest) ** -SLOPE) / np.diff(edges)
    counts["truth"] = density / u.Jy / (SIZE * PIXEL.to(u.deg)) ** 2

    # A row's truth is the brightest source within half a beam.
    found = np.column_stack([rows["x_centroid"], rows["y_centroid"]])
    near = KDTree(xy).query_ball_point(found, FWHM / 2)
    rows["truth"] = [flux[indices].max() if indices else np.nan for indices in near] * u.Jy
    x, y = np.clip(np.rint(found).astype(int), 0, SIZE - 1).T
    rows["depth"] = depth.band_flux_err[:, y, x].T
    rows.meta.clear()
    return rows, counts


def report_survey(name, seeds):
    skies = [survey(seed, *SURVEYS[name]) for seed in seeds]
    rows = vstack([rows for rows, _ in skies])
    points = rows[(rows["size_major"] == 0) & (rows["significance"] < 30)]
    print(f"\n{name}: {len(rows)} rows")
    off = np.abs(np.nanmedian(points["depth"] / points["band_flux_err"], axis=0) - 1).max()
    report("depth over the rows' own errors, less 1", float(off), 0.05)

    faint = rows[(rows["significance"] < 6) & np.isfinite(rows["truth"])]
    raw, deboosted = (
        float(np.median(faint[column][:, 0] / faint["truth"])) - 1
        for column in ("band_total_flux", "band_deboosted_flux")
    )
    report("5 to 6 sigma: median bias as measured", raw)
    report("5 to 6 sigma: size of the median bias, deboosted", abs(deboosted), 0.05)
    miss = np.abs(faint["band_deboosted_flux"][:, 0] - faint["truth"])
    within = float(np.mean(miss < 2 * faint["band_deboosted_flux_err"][:, 0]))
    report("5 to 6 sigma: deboosted fluxes within 2 errors", within, 0.9, most=False)

    counts = [counts for _, counts in skies]
    ratio = np.array([one["dn_ds"] / one["truth"] for one in counts])
    error = np.array([one["dn_ds_err"] / one["truth"] for one in counts])
    good = np.abs(ratio - 1) < np.maximum(0.15, 2 * error)
    report("counts: share of bins within 15 % or 2 errors", good.mean(), 0.95, most=False)
    report("counts: worst bin of the skies' mean, less 1", np.abs(ratio.mean(0) - 1).max(), 0.15)
    print("counts over the truth, by bin:", ratio.mean(axis=0).round(2))


def polarized_sky(seed):
    """Return the polarisation of sources at an ideal 3 sigma, and their true flux and angle."""
    rng = np.random.default_rng(seed)
    axis = np.arange(20, SIZE - 20, 30)
    xy = np.reshape(np.meshgrid(axis, axis), (2, -1)).T + rng.uniform(-3, 3, (len(axis) ** 2, 2))
    flux = 3e-3 * np.interp(xy[:, 0], [0, SIZE - 1], [1, 3])
    angle = rng.uniform(0, np.pi, len(xy))
    q_map, u_map = (
        observe(noise_maps(rng, 1, False), xy, (flux * part(2 * angle))[:, None])
        for part in (np.cos, np.sin)
    )
    table = ilc.polarization(ilc.AdaptiveILCFinder(progress=False), q_map, u_map, xy)
    table["true_flux"] = flux[:, None] * u.Jy
    table["true_angle"] = np.degrees(angle)[:, None] * u.deg
    return table


def report_polarization(seeds):
    rows = vstack([polarized_sky(seed) for seed in seeds], metadata_conflicts="silent")
    print(f"\npolarisation at 3 sigma: {len(rows)} rows")
    bias = float(np.mean(rows["band_polarized_flux"] / rows["true_flux"])) - 1
    report("size of the mean bias of the polarised flux", abs(bias), 0.03)
    covered = np.mean(rows["band_polarized_limit"] >= rows["true_flux"])
    report("share of true fluxes below their limit", covered, 0.95, most=False)
    miss = (rows["band_polarization_angle"] - rows["true_angle"]).to_value(u.deg)
    within = np.abs((miss + 90) % 180 - 90) < 2 * rows["band_polarization_angle_err"].value
    report("angles within 2 errors", within.mean())


def main(first_seed=300, n_skies=6):
    seeds = range(first_seed, first_seed + n_skies)
    for name in SURVEYS:
        report_survey(name, seeds)
    report_polarization(seeds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
