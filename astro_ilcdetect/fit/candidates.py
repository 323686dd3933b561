"""Candidates: the peaks of a residual that are worth fitting in this round."""

import numpy as np
from scipy.spatial import KDTree

from ..models.components import Form, joined, new_components
from .islands import close_pairs
from .likelihood import Residual, Sky, mean_square

SAME_PEAK = 2.5  # sigmas of their mean width: of two peaks this close, only the higher is tried
_RISEN = 1.1  # a peak that was turned down is tried again once it is higher by this factor
_MUCH_BRIGHTER = 8.0
#: How far ripples reach, in sigmas. It is generous for a new peak, whose neighbours wait only one
#: round. It is short for a component's misfit, which may block them for good.
PEAK_REACH = 12.0
MISFIT_REACH = 4.0


def find_peaks(residual: Residual, least: float) -> np.ndarray:
    """Return components of no flux at the residual's peaks, the most significant first."""
    sky = residual.sky
    found = []
    for significance_map in residual.maps:
        matched = significance_map.matched
        xy, heights = significance_map.peaks(least)
        peaks = new_components(xy, len(sky.field.bands))
        peaks["shape"] = matched.shape
        peaks["family"] = sky.families.index(matched.family)
        peaks["form"] = Form.ROUND if matched.shape.any() else Form.POINT
        peaks["form"] = np.maximum(peaks["form"], matched.family.forms[0])
        peaks["significance"] = heights
        found.append(peaks)
    peaks = joined(*found)
    peaks = peaks[np.argsort(-peaks["significance"], kind="stable")]

    higher, lower = close_pairs(peaks["xy"], sky.outlines(peaks), SAME_PEAK)
    are_alike = peaks["family"][higher] == peaks["family"][lower]
    is_kept = np.ones(len(peaks), bool)
    for first, second in zip(higher[are_alike], lower[are_alike], strict=True):
        is_kept[second] &= not is_kept[first]
    return peaks[is_kept]


def were_tried(sky: Sky, peaks: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Say which peaks were among the ``earlier`` candidates too, and have hardly risen since."""
    if not (len(peaks) and len(earlier)):
        return np.zeros(len(peaks), bool)
    sigmas = np.sqrt(sky.outlines(peaks)[:, ::2].min(axis=1))
    within_a_sigma = KDTree(earlier["xy"]).query_ball_point(peaks["xy"], sigmas)
    earlier_heights = np.zeros(len(peaks))
    for index, nearby in enumerate(within_a_sigma):
        is_same_size = np.all(earlier["shape"][nearby] == peaks["shape"][index], axis=1)
        earlier_heights[index] = earlier["significance"][nearby][is_same_size].max(initial=0)
    return peaks["significance"] < _RISEN * earlier_heights


def could_be_ripples(
    residual: Residual, peaks: np.ndarray, others: np.ndarray, reach: float
) -> np.ndarray:
    """Say which peaks could be ripples of something much brighter in the residual, at ``others``.

    The filters spread ripples around a bright source. Beyond ``reach`` sigmas these fall as the
    fourth power of the distance.
    """
    are_ripples = np.zeros(len(peaks), bool)
    if not (len(peaks) and len(others)):
        return are_ripples
    own_brightness, own_width = _brightness_and_width(residual, peaks)
    brightness, width = _brightness_and_width(residual, others)
    for other in np.flatnonzero(brightness > _MUCH_BRIGHTER * own_brightness.min()):
        distances = np.hypot(*(peaks["xy"] - others["xy"][other]).T)
        reaches = distances / (reach * np.maximum(own_width, width[other]))
        ripples = brightness[other] / np.maximum(reaches, 1) ** 4
        are_ripples |= ripples > _MUCH_BRIGHTER * own_brightness
    return are_ripples


def _brightness_and_width(
    residual: Residual, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rms of the whitened residual under each component, and its sigma."""
    outlines = residual.sky.outlines(components)
    grid, xy = residual.sky.field.grid, components["xy"]
    power = np.sum([mean_square(band, grid, xy, outlines) for band in residual.whitened], axis=0)
    return np.sqrt(power), np.sqrt(outlines[:, ::2].mean(axis=1))
