"""The matched multifilter, and how a list of detections is scored against the truth."""

import itertools

import numpy as np
from astropy.stats import mad_std
from scipy import fft, ndimage
from scipy.spatial import KDTree

MATCH = 4.0  # pixels
EDGE = 9  # pixels in which rows do not count


def positions(table):
    return np.column_stack([table["x_centroid"], table["y_centroid"]])


def ranked(table):
    """Return a table's (x, y, significance)."""
    return np.column_stack([positions(table), table["significance"]])


def multifilter(maps, spectrum, nulls, sigma, n_rings):
    """Return the signal-to-noise map of the multifilter of Herranz et al.

    (2002), with spectra measured in rings.
    """
    size = maps.shape[1]
    modes = fft.dctn(maps, axes=(1, 2), norm="ortho")  # a cosine transform has no jump at the edges
    k = np.hypot(*np.indices((size, size))) / (2 * size)
    edges = np.r_[0, np.geomspace(6 / size, 0.75 / sigma, n_rings)]
    mixing, filtered = np.array([spectrum, *nulls]), np.zeros((size, size))
    for ring in ((k >= low) & (k < high) for low, high in itertools.pairwise(edges)):
        if ring.sum() > 4 * len(maps):
            whitened = np.linalg.solve(modes[:, ring] @ modes[:, ring].T / ring.sum(), mixing.T).T
            covariance = np.linalg.inv(whitened @ mixing.T)
            filtered[ring] = covariance[0] @ whitened @ modes[:, ring] / covariance[0, 0]
    image = fft.idctn(filtered * np.exp(-2 * (np.pi * sigma * k) ** 2), norm="ortho")
    return image / mad_std(image)


def over_local_noise(image):
    variance = np.full(image.shape, np.inf)
    for _ in range(3):
        variance = ndimage.uniform_filter(np.minimum(image**2, 9 * variance), 101)
    return image / np.sqrt(variance)


def summits(image):
    y, x = np.nonzero((image > 2.5) & (image >= ndimage.maximum_filter(image, 9)))
    return np.column_stack([x, y, image[y, x]])


def is_real(rows, truth):
    """Say which rows are the highest near some true position."""
    real = np.zeros(len(rows), bool)
    for near in KDTree(rows[:, :2]).query_ball_point(truth, MATCH):
        real[sorted(near, key=lambda row: rows[row, 2])[-1:]] = True
    return real


def share_found(lists, skies):
    """Return the share of sources found at the threshold that allows one false row a sky."""
    heights = {True: [], False: []}
    for rows, (cube, truth) in zip(lists, skies, strict=True):
        rows = rows[
            np.all((rows[:, :2] >= EDGE) & (rows[:, :2] < cube.data.shape[1] - EDGE), axis=1)
        ]
        for real, height in zip(is_real(rows, positions(truth)), rows[:, 2], strict=True):
            heights[real].append(height)
    threshold = next(iter(sorted(heights[False], reverse=True)[len(skies) :]), -np.inf)
    return np.sum(np.array(heights[True]) > threshold) / sum(len(truth) for _, truth in skies)


def best_multifilter(skies, spectra, nulls, sigma):
    """Return `share_found` for the best of six settings."""
    shares = []
    for n_rings in (10, 20, 40):
        images = [
            multifilter(sky[0].data, one, nulls, sigma, n_rings)
            for sky, one in zip(skies, spectra, strict=True)
        ]
        for chosen in (images, map(over_local_noise, images)):
            shares.append(share_found([summits(image) for image in chosen], skies))
    return max(shares)
