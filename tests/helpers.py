"""Skies and files made without the package, so that they are an independent truth."""

import warnings

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from photutils.utils.exceptions import NoDetectionsWarning
from scipy import ndimage
from scipy.spatial import KDTree

import astro_ilcdetect as ilc

SIGMA = 3.0
FWHM = SIGMA * np.sqrt(8 * np.log(2))
SPECTRUM = np.array([1.0, 0.7, 0.5, 0.4])
NULL = np.array([[0.2, 0.6, 1.0, 1.3]])
PAPER = "milc", "mmilc", "np-milc", "np-mmilc"
KINDS = (*PAPER, "adaptive", "adaptive-nulled", "adaptive-bank")


def make(kind, threshold=5.0, fwhm=FWHM, spectrum=SPECTRUM, null=NULL, **options):
    if kind == "combined":
        return ilc.CombinedFinder(
            {k: make(k, threshold, fwhm, spectrum, null, **options) for k in ("milc", "mmilc")}
        )
    finder, own = {
        "milc": (ilc.MILCFinder, {"spectrum": spectrum}),
        "mmilc": (ilc.MMILCFinder, {"spectrum": spectrum, "null": null}),
        "np-milc": (ilc.NPMILCFinder, {}),
        "np-mmilc": (ilc.NPMMILCFinder, {"null": null}),
        "adaptive": (ilc.AdaptiveILCFinder, {"spectrum": spectrum}),
        "adaptive-nulled": (ilc.AdaptiveILCFinder, {"spectrum": spectrum, "null": null}),
        "adaptive-bank": (ilc.AdaptiveILCFinder, {}),
    }[kind]
    return finder(threshold, fwhm, **own, **options)


def find(finder, data, mask=None):
    """Call a finder, returning an empty list in place of None and its warning."""
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        table = finder(data, mask=mask)
    return [] if table is None else table


def noise(seed, shape=(4, 160, 160), correlated=False):
    values = np.random.default_rng(seed).normal(size=shape)
    if correlated:
        values = ndimage.gaussian_filter(values, (0, SIGMA / 2**0.5, SIGMA / 2**0.5), mode="wrap")
        values /= values.std()
    return values


def spots(shape, positions, sigma=SIGMA):
    """Return Gaussians of peak 1."""
    x, y = np.reshape(positions, (-1, 2)).T
    down, across = (
        np.exp(-0.5 * ((np.arange(n) - c[:, None]) / sigma) ** 2)
        for n, c in zip(shape[-2:], (y, x), strict=True)
    )
    return down.T @ across


def scene(
    positions,
    peak=20.0,
    seed=0,
    shape=(4, 160, 160),
    spectrum=SPECTRUM,
    sigma=SIGMA,
    correlated=False,
):
    return noise(seed, shape, correlated) + peak * np.reshape(spectrum, (-1, 1, 1)) * spots(
        shape, positions, sigma
    )


def grid_positions(seed, size, gap):
    axis = np.arange(gap / 2 + 8, size - gap / 2 - 8, gap)
    points = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
    return points + np.random.default_rng(seed).uniform(-4, 4, points.shape)


def xy(table):
    return (
        np.column_stack([table["x_centroid"], table["y_centroid"]])
        if len(table)
        else np.empty((0, 2))
    )


def matched(table, positions, within):
    """Return the table's row for each position, asserting that each has one."""
    assert len(table), "nothing was found"
    distance, nearest = KDTree(xy(table)).query(np.reshape(positions, (-1, 2)))
    assert distance.max() < within
    return table[nearest]


def exactly(table, positions, within=0.5):
    """As `matched`, asserting also that there are no other rows."""
    assert len(table) == len(np.reshape(positions, (-1, 2))), xy(table)
    return matched(table, positions, within)


def sky_wcs(
    shape,
    pixel=1 / 3600,
    centre=(150.0, 2.0),
    rotation=0.0,
    axes=("RA---TAN", "DEC--TAN"),
    stretch=(-1, 1),
):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = (
        list(axes),
        centre,
        (np.array(shape[::-1]) + 1) / 2,
    )
    cos, sin = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    wcs.wcs.cd = pixel * np.array([[cos, -sin], [sin, cos]]) @ np.diag(stretch)
    return wcs


def beam_on_sky(wcs, shape, source, major, minor, angle):
    """Return an elliptical Gaussian of peak 1, computed from exact offsets on the sky.

    Its FWHMs and position angle are in degrees.
    """
    pixels = wcs.pixel_to_world(*np.indices(shape)[::-1]).transform_to(source.frame)
    distance, turn = (
        source.separation(pixels).deg,
        source.position_angle(pixels).rad - np.radians(angle),
    )
    return 0.5 ** (
        4 * ((distance * np.cos(turn) / major) ** 2 + (distance * np.sin(turn) / minor) ** 2)
    )


def write_image(path, data, wcs=None, **cards):
    header = fits.Header() if wcs is None else wcs.to_header()
    header.update(cards)
    fits.writeto(path, data, header)
    return path
