"""What each kind of finder looks for."""

import numpy as np

from ..models.components import Family, Form
from ..models.profiles import cluster_profile
from ..models.psf import PSF
from ..physics.beams import FWHM_PER_SIGMA
from .resolve import FilterSetup

#: Each detection map is for sources that appear this many times wider than those of the previous
#: map. A source between two sizes loses 3 %.
_SIZE_STEP = 1.6
#: Radio and dusty sources are positive. Without this penalty, a compact cluster could be mistaken
#: for a negative source.
_DIP_PENALTY = 25.0
_FORMS = {"auto": tuple(Form), "point": (Form.POINT,), "free": (Form.ELLIPSE,)}


def families_of(
    setup: FilterSetup, psf: PSF, mix: np.ndarray, bands: np.ndarray, jacobian: np.ndarray | None
) -> list[Family]:
    """Return the family that is listed, and any other that must be fitted and removed.

    The maps that are searched are ``mix`` times the cube's ``bands``.
    """
    spectra = np.empty((0, len(mix))) if setup.spectra is None else setup.spectra[:, bands] @ mix.T
    if setup.clusters is None:
        return [_sources(setup, psf, spectra)]

    pixel_arcmin = 60 * np.sqrt(abs(np.linalg.det(np.asarray(jacobian))))
    sizes = tuple((setup.clusters.theta500 / pixel_arcmin) ** 2)
    size_range = min(sizes), max(sizes)
    clusters = Family(spectra, sizes, (Form.ROUND,), size_range, 0.0, cluster_profile())
    point_spectra = setup.clusters.source_spectra[:, bands] @ mix.T
    if len(mix) == 1 or not len(
        point_spectra
    ):  # one band cannot tell a source from a small cluster
        return [clusters]
    points = Family(point_spectra, (0.0,), (Form.POINT,), (0.0, 0.0), negative_penalty=_DIP_PENALTY)
    return [clusters, points]


def largest_fwhm(families: list[Family]) -> float:
    """Return the width, in pixels, of the largest source that may be fitted."""
    variances = [family.size_range[1] * family.profile.core_variance for family in families]
    return FWHM_PER_SIGMA * float(np.sqrt(max(variances)))


def round_shape(jacobian: np.ndarray | None) -> np.ndarray:
    """Return the (xx, xy, yy) in pixels, of determinant 1, of a circle on the sky."""
    if jacobian is None:
        return np.array([1.0, 0.0, 1.0])
    matrix = np.linalg.inv(jacobian.T @ jacobian) * abs(np.linalg.det(jacobian))
    return np.array([matrix[0, 0], matrix[0, 1], matrix[1, 1]])


def _sources(setup: FilterSetup, psf: PSF, spectra: np.ndarray) -> Family:
    largest = setup.max_size**2 * float(psf.variances.max())
    forms = _FORMS[setup.sizes]
    if setup.sizes == "point":
        return Family(spectra, (0.0,), forms, (0.0, largest))
    widest_area = 1 + largest / psf.typical_variance
    steps = np.arange(int(np.log(widest_area) / np.log(_SIZE_STEP**2) + 0.3) + 1)
    sizes = np.minimum(psf.typical_variance * (_SIZE_STEP ** (2 * steps) - 1), largest)
    return Family(spectra, tuple(sizes.tolist()), forms, (0.0, largest))
