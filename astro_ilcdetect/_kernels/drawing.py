"""Drawing Gaussians on pixels."""

import numpy as np

from .compiling import kernel

_REACH = 6.5  # sigmas: beyond this a Gaussian is under 1e-9 of its peak


@kernel
def add_gaussians(image: np.ndarray, xy: np.ndarray, shapes: np.ndarray, peaks: np.ndarray) -> None:
    """Add Gaussians with (n, 2) centres and (n, 3) covariances to an image."""
    ny, nx = image.shape
    for n in range(len(xy)):
        x0, y0 = xy[n]
        xx, xy_term, yy = shapes[n]
        # Along a row it is a Gaussian of this variance, whose centre moves with y.
        row_variance = xx - xy_term**2 / yy
        ratio_step = np.exp(-1 / row_variance)
        reach_y = _REACH * np.sqrt(yy)
        for y in range(max(int(np.ceil(y0 - reach_y)), 0), min(int(y0 + reach_y) + 1, ny)):
            dy = y - y0
            centre = x0 + dy * xy_term / yy
            reach_x = np.sqrt(max(_REACH**2 - dy**2 / yy, 0.0) * row_variance)
            first = max(int(np.ceil(centre - reach_x)), 0)
            dx = first - centre
            value = peaks[n] * np.exp(-(dy**2 / yy + dx**2 / row_variance) / 2)
            ratio = np.exp(-(dx + 0.5) / row_variance)
            for x in range(first, min(int(np.floor(centre + reach_x)) + 1, nx)):
                image[y, x] += value
                value *= ratio
                ratio *= ratio_step
