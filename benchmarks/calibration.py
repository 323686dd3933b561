"""Whether significances, errors, total fluxes and deblended fluxes mean what they say."""

import warnings

import numpy as np
from common import report
from peers import positions
from scipy import ndimage
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

SPECTRUM, NULL = np.array([1.0, 0.7, 0.5, 0.4]), [[0.2, 0.6, 1.0, 1.3]]
SIZE, SIGMA = 1024, 3.0
FWHM = SIGMA * np.sqrt(8 * np.log(2))
FIRST_SEED = 500


def finders(threshold):
    return {
        "MILC": ilc.MILCFinder(threshold, FWHM, spectrum=SPECTRUM),
        "MMILC": ilc.MMILCFinder(threshold, FWHM, spectrum=SPECTRUM, null=NULL),
        "NP-MILC": ilc.NPMILCFinder(threshold, FWHM),
        "NP-MMILC": ilc.NPMMILCFinder(threshold, FWHM, null=NULL),
        "Adaptive": ilc.AdaptiveILCFinder(threshold, FWHM, spectrum=SPECTRUM),
        "Default": ilc.AdaptiveILCFinder(threshold, FWHM),
    }


def noise(kind, seed):
    values = np.random.default_rng(FIRST_SEED + seed).normal(size=(4, SIZE, SIZE))
    if kind == "white":
        return values
    values = ndimage.gaussian_filter(values, SIGMA / np.sqrt(2), mode="wrap", axes=(1, 2))
    radius = np.hypot(*np.indices((SIZE, SIZE)) - SIZE / 2) / (0.49 * SIZE)
    response = np.where(radius < 1, 0.2 ** (radius**2), np.nan) if kind == "primary beam" else 1.0
    return values / values.std() / response


def false_rows():
    for kind in ("white", "beam", "primary beam"):
        cubes = [noise(kind, seed) for seed in range(8)]
        for name, finder in finders(4).items():
            tables = [finder.catalog(cube) for cube in cubes]
            ratio = sum(map(len, tables)) / sum(table.meta["expected_false"] for table in tables)
            most = max(np.sum(table["significance"] >= 5) for table in tables)
            rms = np.sqrt(np.nanmean(finder.filter(cubes[0]).significance ** 2))
            print(
                f"{kind:13}{name:9} most at 5 sigma {most}, found/expected at 4 sigma "
                f"{ratio:.2f}, map rms {rms:.3f}"
            )


def pulls():
    axis = np.linspace(40, SIZE - 40, 20)
    places = np.reshape(np.meshgrid(axis, axis), (2, -1)).T + np.random.default_rng(
        FIRST_SEED
    ).uniform(-8, 8, (400, 2))
    across, down = np.exp(-0.5 * ((np.arange(SIZE) - places.T[..., None]) / SIGMA) ** 2)
    for kind, peak in (("white", 3.5), ("beam", 16.0)):
        cube = noise(kind, 1) + peak * SPECTRUM[:, None, None] * (down.T @ across)
        for name, finder in finders(5).items():
            table = finder(cube)
            table = table[KDTree(positions(table)).query(places)[1]]
            pull = list(
                ((positions(table) - places) / np.column_stack([table["x_err"], table["y_err"]])).T
            )
            pull += list(
                ((table["band_amplitude"] - peak * SPECTRUM) / table["band_amplitude_err"]).T
            )
            pull += [(table["a"] - peak) / table["a_err"]] if finder.spectrum is not None else []
            mean, rms = (
                np.abs(np.mean(pull, axis=1)).max(),
                np.sqrt(np.mean(np.square(pull), axis=1)),
            )
            print(
                f"{kind:13}{name:9} pulls: largest mean {mean:.2f}, rms {rms.min():.2f} "
                f"to {rms.max():.2f}"
            )


def total_fluxes():
    """Measure the isolated sources that peak above 10 sigma, on a radio sky."""
    ratios, within, extended = [], [], []
    for seed in range(4):
        cube, truth = ilc.simulate.radio_sky(FIRST_SEED + seed)
        sources, places = ilc.AdaptiveILCFinder()(cube), positions(truth)
        distance, nearest = KDTree(positions(sources)).query(places)
        rows, true = sources[nearest], truth["band_total_flux"]
        beams = truth["size_major"].value / sources.meta["fwhm_arcsec"][0]
        alone = KDTree(places).query(places, 2)[0][:, 1] > 5 * sources.meta["fwhm_pixels"][0]
        chosen = alone & (beams > 0) & (true[:, 0].value / (1 + beams**2) > 1e-4)
        ratios.append((rows["band_total_flux"] / true)[chosen].value)
        within.append(
            (abs(rows["band_total_flux"] - true) < 2 * rows["band_total_flux_err"])[chosen]
        )
        extended.append(rows["size_major"][(beams == 0) & (distance < 2)] > 0)
    report("resolved: median total flux over the truth", np.median(np.concatenate(ratios)))
    report("resolved: share within 2 sigma", np.concatenate(within).mean(), 0.9, most=False)
    report("points: share called extended", np.concatenate(extended).mean(), 0.02)


def deblended_fluxes():
    cube, truth = ilc.simulate.confused_sky(FIRST_SEED, size=256)
    truth = truth[truth["band_total_flux"][:, -1].value > 6e-3]
    for deblend in (False, True):
        rows = ilc.AdaptiveILCFinder().measure(cube, positions(truth), deblend=deblend)
        error = rows["band_flux"] - truth["band_total_flux"]
        rms = 1e3 * np.sqrt(np.nanmean(error.value**2, axis=0))
        within = np.mean(abs(error) < 2 * rows["band_flux_err"], axis=0)
        print(
            f"deblend={deblend}: rms error at 500, 350, 250 um {rms.round(1)} mJy, within "
            f"2 sigma {within.round(2)}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for measurement in (total_fluxes, deblended_fluxes, pulls, false_rows):
        measurement()
