"""A bright source's own width in each band, since no stated beam is exact."""

import numpy as np

from ..models.components import Form
from ..physics.ellipses import principal_variances
from .likelihood import Likelihood, Sky
from .sizes import widening_by_band

_BRIGHT = 25.0  # the significance below which a beam's error leaves less than the noise
_LARGEST_ERROR = 0.2  # of a beam's variance, or a tenth of its width
_NEEDED = 25.0  # in χ², beyond the number of bands


def fit_beam_errors(likelihood: Likelihood, components: np.ndarray) -> float:
    """Refit bright components' ``widening`` and fluxes in place. Returns the χ² of the change.

    The residual already has the last widening subtracted, and the island's fit ignores widening.
    So this fits only a correction to it.
    """
    largest = _LARGEST_ERROR * likelihood.sky.field.psf.variances
    change = 0.0
    for index in np.flatnonzero(np.abs(components["significance"]) > _BRIGHT):
        component = components[index : index + 1]
        if likelihood.sky.families[component["family"][0]].colour_scatter == 0:
            continue  # a cluster's bands are not free
        alone = likelihood.without(np.delete(components, index))
        step, error, flux = widening_by_band(alone, component)
        widening = component["widening"][0] + step
        is_known = np.abs(widening) + 2 * error < 2 * largest
        needed = np.sum((widening / error)[is_known] ** 2) > _NEEDED + len(step)
        if needed:
            is_within = is_known & (np.abs(widening) < largest)
            widening = np.where(is_known, np.clip(widening, -largest, largest), 0)
            component["flux"] = np.where(is_within, flux, component["flux"])
        else:
            widening = np.zeros(len(step))
        change += float(np.nansum(((widening - component["widening"][0]) / error) ** 2))
        component["widening"] = widening
        if component["form"][0] != Form.POINT:
            _share_with_size(component)
    return change


def calibration_doubt(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Return the (n, band) fractional error of points whose widths are not the stated beams'.

    Their peaks and their sums then give different fluxes, by the change in area. Which is right
    depends on how the map was calibrated, and the map does not say.
    """
    change_in_area = np.abs(components["widening"]) / sky.field.psf.variances
    return change_in_area * (components["form"] == Form.POINT)[:, None]


def _share_with_size(component: np.ndarray) -> None:
    """Move the widening that all bands have into a resolved component's own shape."""
    minor = principal_variances(component["shape"][0])[0]
    shared = max(component["widening"].mean(), -minor)
    component["shape"] += shared * np.array([1.0, 0.0, 1.0])
    component["widening"] -= shared
