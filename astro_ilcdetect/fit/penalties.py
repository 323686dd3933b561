"""What each component adds to -2 ln P: the gain in χ² that it must bring to be kept."""

import numpy as np

from ..models.components import Form
from ..models.psf import determinant
from .islands import separations
from .likelihood import Sky

#: A component must lower χ² by the square of this. Noise does so in about 1 of 10⁴ beams.
LEAST_SIGNIFICANCE = 4.5
#: What a point, a circle and an ellipse cost beyond that, by their number of shape parameters.
#: Noise gives a point such a gain about once in 200 times.
_FORM_PENALTIES = np.array([0.0, 7.0, np.nan, 16.0])
#: Being longer than wide, by one σ of the beam, costs as much as a detection of this significance.
#: Without it, the pieces of a filament are listed, and each leaves a hole beside the ridge.
_LENGTH_COST = 3.0
#: No beam is known better than this share of its width. Such an error leaves a χ² of
#: (BEAM_ERROR × significance)², which must not be taken for a size or a companion.
BEAM_ERROR = 0.025
_BEAM_ERROR_REACH = 3.0  # sigmas: the width of the Gaussian by which that misfit falls off
#: A companion must stand so many times above that misfit. A dip on a bright source is nearly always
#: misfit, so it needs more, as far as its spectrum is the opposite of the source's. That of a radio
#: source beside an SZ cluster is not.
_COMPANION = 3.0
_OPPOSITE_COMPANION = 20.0


def penalties(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Return what each component adds to -2 ln P."""
    is_dip = components["significance"] < 0
    return (
        LEAST_SIGNIFICANCE**2
        + form_penalties(sky, components, components["form"])
        + _length_penalties(sky, components)
        + sky.negative_penalties[components["family"]] * is_dip
        + _companion_penalties(sky, components)
    )


def form_penalties(sky: Sky, components: np.ndarray, forms: np.ndarray | Form) -> np.ndarray:
    """Return what it would cost components to take some forms, beyond their family's simplest."""
    simplest = sky.simplest_forms[components["family"]]
    misfits = (BEAM_ERROR * components["significance"]) ** 2
    return (_FORM_PENALTIES[forms] - _FORM_PENALTIES[simplest] + misfits) * (forms != simplest)


def _length_penalties(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Return what each costs for being longer than it is wide, by more than the beam is."""
    psf = sky.field.psf
    lengths = _length_less_width(sky.outlines(components), sky.round_shape)
    excess = lengths - _length_less_width(psf.typical_shape, sky.round_shape)
    return (_LENGTH_COST * np.maximum(excess, 0)) ** 2 / psf.typical_variance


def _length_less_width(shapes: np.ndarray, circle: np.ndarray) -> np.ndarray:
    """Return the major less the minor σ on the sky, where a ``circle`` has that shape in pixels."""
    sum_of_variances = shapes @ (circle[::-1] * [1, -2, 1])
    product_of_sigmas = np.sqrt(determinant(shapes))
    return np.sqrt(np.maximum(sum_of_variances - 2 * product_of_sigmas, 0))


def _companion_penalties(sky: Sky, components: np.ndarray) -> np.ndarray | float:
    """Return the χ² that each could gain by fitting only the beam's error on brighter ones."""
    if len(components) < 2:
        return 0.0
    significances, families = components["significance"], components["family"]
    outlines = sky.outlines(components)
    offsets = components["xy"][:, None] - components["xy"]
    squared_distances = separations(offsets, outlines[:, None], outlines)

    # Overlapping components count together: a source split in two has no less misfit.
    overlaps = np.exp(-squared_distances / 4)
    misfits = (BEAM_ERROR * overlaps @ significances) ** 2

    nearness = np.exp(-squared_distances / (2 * _BEAM_ERROR_REACH**2))
    is_brighter = np.abs(significances) > np.abs(significances)[:, None]
    opposition = np.minimum(_cosines(components["flux"]), 0) * (families[:, None] == families)
    margins = np.maximum(_COMPANION, -opposition * _OPPOSITE_COMPANION) ** 2
    return (is_brighter * nearness * margins) @ misfits


def _cosines(fluxes: np.ndarray) -> np.ndarray:
    """Return how alike each pair of (n, band) spectra is: 1 if the same, and -1 if opposite."""
    directions = fluxes / np.maximum(np.linalg.norm(fluxes, axis=1, keepdims=True), 1e-100)
    return directions @ directions.T
