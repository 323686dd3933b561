"""A cluster's Compton y and size, from the fluxes and shape of its component."""

import numpy as np

from ..fit.photometry import measure_at_size
from ..fit.search import Solution
from ..models.profiles import cluster_profile
from .adaptive_filter import fit_spectra
from .areas import Area


def cluster_values(
    area: Area,
    solution: Solution,
    components: np.ndarray,
    photometry: np.ndarray,
    own_detection: np.ndarray,
) -> np.ndarray:
    """Return the values of `CLUSTER_COLUMNS` for each component."""
    sky, profile, jacobian = area.sky, cluster_profile(), np.asarray(area.block.jacobian)
    pixel_arcmin = 60 * np.sqrt(abs(np.linalg.det(jacobian)))
    spectrum = sky.families[0].spectra / sky.field.units
    # The integral of y over the whole cluster, in arcmin², for an amplitude of 1.
    y_per_amplitude = area.setup.y_per_amplitude(jacobian)

    total, error_at_size = (
        y_per_amplitude * values[:, 0]
        for values in fit_spectra(photometry["flux"], photometry["covariance_at_shape"], spectrum)
    )
    size = components["shape"][:, 0] / sky.round_shape[0]
    size_variance = photometry["geometry_covariance"][:, 2, 2]
    # How the best total changes with the size, which is the main error of both y0 and y500.
    with_size = fit_spectra(
        photometry["flux_with_size"], photometry["covariance_at_shape"], spectrum
    )
    slope = y_per_amplitude * with_size[0][:, 0] / size_variance
    was_fitted = photometry["flux_with_size"].any(axis=1)
    size_error = np.sqrt(size_variance) * was_fitted

    theta500 = pixel_arcmin * np.sqrt(size)
    theta500_error = theta500 * size_error / (2 * size)
    solid_angle = profile.solid_angle * theta500**2
    y0_error = np.hypot(error_at_size, (slope - total / size) * size_error) / solid_angle
    y500_error = np.hypot(error_at_size, slope * size_error) * profile.share_within_theta500

    subtracted = (
        solution.components[own_detection] if len(solution.components) else components.copy()
    )
    subtracted["flux"][own_detection < 0] = 0
    fixed_size = area.setup.map_size(jacobian)
    fluxes, covariances = measure_at_size(solution.residual, components, subtracted, fixed_size)
    fixed, fixed_error = (values[:, 0] for values in fit_spectra(fluxes, covariances, spectrum))
    fixed_scale = y_per_amplitude / (profile.solid_angle * fixed_size * pixel_arcmin**2)
    return np.column_stack(
        [
            total / solid_angle,
            y0_error,
            theta500,
            theta500_error,
            total * profile.share_within_theta500,
            y500_error,
            fixed * fixed_scale,
            fixed_error * fixed_scale,
            fixed / fixed_error,
        ]
    )
