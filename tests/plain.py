"""Slow, plain versions of the tuned algorithms. Read these to learn what the compiled code computes."""

import numpy as np
from scipy import ndimage, optimize


def channel(image, valid, x, y, inner, taper, psf, degree):
    """Return the peak that one filter finds at a pixel: the inner shape, less its tapered fit by a polynomial."""
    half_y, half_x = np.array(inner.shape) // 2
    window = np.s_[y - half_y : y + half_y + 1, x - half_x : x + half_x + 1]
    seen = valid[window]
    dy, dx = np.mgrid[-half_y : half_y + 1, -half_x : half_x + 1]
    monomials = np.array(
        [(dy**j * dx**i)[seen] for j in range(degree + 1) for i in range(degree + 1 - j)]
    )
    tapered = monomials * taper[seen]
    share = np.linalg.solve(monomials @ tapered.T, monomials @ inner[seen])
    kernel = inner[seen] - share @ tapered
    return kernel @ image[window][seen] / (kernel @ psf[seen])


def smooth(cells, length, out=None):
    """Sum the cells around each with Gaussian weights of peak 1, out to 2.5 lengths."""
    half = int(2.5 * length + 0.5)
    taps = np.exp(-0.5 * (np.arange(-half, half + 1) / length) ** 2)
    return blur(cells, taps, taps, out)


def blur(cells, along_y, along_x, out=None):
    """Correlate along the last two axes."""
    down = ndimage.correlate1d(cells, along_y, axis=-2, mode="constant")
    return ndimage.correlate1d(down, along_x, axis=-1, output=out, mode="constant")


def least_variance(covariance, response):
    solved = np.linalg.solve(covariance, response)
    return solved / (solved @ response)[..., None]


def adaptive_weights(channels, per_cell, response, samples_per_point):
    """Return (cell y, cell x, channel) weights, for a map with no holes and no outliers."""
    count, ny, nx = channels.shape
    by_cell = channels.reshape(count, ny // per_cell, per_cell, nx // per_cell, per_cell)
    products = np.einsum("ayjxi,byjxi->yxab", by_cell, by_cell)
    points = np.full(products.shape[:2], per_cell**2.0)

    covariances, losses = [], []
    for length in (2.8, 7.0):
        sums = np.moveaxis(smooth(np.moveaxis(products, (0, 1), (2, 3)), length), (2, 3), (0, 1))
        total = smooth(points, length)
        unseen = least_variance(sums - products, response)
        held_out = np.log(np.einsum("yxa,yxab,yxb->yx", unseen, products, unseen))
        losses.append(held_out + 2 * count / (2 * total * samples_per_point + 1))
        covariances.append(sums / total[..., None, None])

    short_share = 1 / (1 + np.exp(smooth(losses[0] - losses[1], 6.4)))[..., None, None]
    return least_variance(
        short_share * covariances[0] + (1 - short_share) * covariances[1], response
    )


class CellPower:
    def __init__(self, plane, pattern, misfit, share, counts, reach, spread):
        self.power, self.share = (plane / pattern / misfit**2) ** 2, share
        self.highest = ndimage.maximum_filter(self.power, 2 * reach + 1, mode="constant")
        self.per_cell = len(plane) // len(counts)
        self.sums = self.by_cell(self.power)

    def by_cell(self, plane):
        return plane.reshape(len(plane) // self.per_cell, self.per_cell, -1, self.per_cell).sum(
            axis=(1, 3)
        )

    def faded(self, level, fade):
        """Sum the power and the points of each cell, fading out those near a peak."""
        squared_significance = self.highest / np.kron(
            level, np.ones((self.per_cell, self.per_cell))
        )
        kept = np.clip((fade[1] ** 2 - squared_significance) / (fade[1] ** 2 - fade[0] ** 2), 0, 1)
        return self.by_cell(kept * self.power), self.by_cell(kept * self.share)


def expand(cells, per_cell):
    """Interpolate one value for each cell, which stands at its centre, to every point."""
    points = (np.indices(np.multiply(cells.shape, per_cell)) - per_cell // 2) / per_cell
    return ndimage.map_coordinates(cells, points, order=1, mode="nearest")


def fit_points(image, valid, start, centres, sigma, half, degree):
    """Return (peak, x, y) of Gaussian sources, each fitted with a polynomial in its own window, the others off."""
    y, x = np.indices(image.shape)

    def equations(flat):
        sources = flat.reshape(-1, 3)
        shapes = [
            np.exp(-0.5 * ((x - x0) ** 2 + (y - y0) ** 2) / sigma**2) for _, x0, y0 in sources
        ]
        left = image - np.tensordot(sources[:, 0], shapes, 1)
        sums = []
        for shape, (_, x0, y0), (cx, cy) in zip(shapes, sources, centres, strict=True):
            seen = valid & (np.abs(x - cx) <= half) & (np.abs(y - cy) <= half)
            dx, dy = (x - cx)[seen], (y - cy)[seen]
            terms = np.column_stack(
                [dy**j * dx**i for j in range(degree + 1) for i in range(degree + 1 - j)]
            )
            level = terms @ np.linalg.lstsq(terms, left[seen])[0]
            sums += [(shape * lever)[seen] @ (left[seen] - level) for lever in (1, x - x0, y - y0)]
        return sums

    return optimize.fsolve(equations, np.ravel(start)).reshape(-1, 3)


def stamp_model(components, waves, response):
    """Return the whitened modes of Gaussians, each (x, y, xx, xy, yy) and a flux in every plane."""
    (kx, ky), modes = waves, 0
    for x, y, xx, xy, yy, *fluxes in components:
        profile = np.exp(-1j * (kx * x + ky * y) - (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2) / 2)
        modes = modes + profile * np.tensordot(fluxes, response, 1)
    return modes


def fit_stamp(data, start, waves, response):
    """Return the components that fit a stamp's modes best."""

    def left(parameters):
        return (
            (data - stamp_model(parameters.reshape(start.shape), waves, response))
            .ravel()
            .view(float)
        )

    return optimize.least_squares(left, start.ravel(), x_scale="jac").x.reshape(start.shape)


def normal_equations(data, components, free, waves, response, noise):
    """Return JᵀJ, JᵀNJ and Jᵀr, with the Jacobian J from finite differences."""
    steps = 1e-5 * np.eye(components.size)[free.ravel()].reshape(-1, *components.shape)
    ahead, behind = (
        np.array([stamp_model(components + s * one, waves, response) for one in steps])
        for s in (1, -1)
    )
    jacobian, left = (ahead - behind) / 2e-5, data - stamp_model(components, waves, response)
    return (
        np.einsum("awm,bwm->ab", jacobian.conj(), jacobian).real,
        np.einsum("awm,wvm,bvm->ab", jacobian.conj(), noise, jacobian).real,
        np.einsum("awm,wm->a", jacobian.conj(), left).real,
    )


def stamp_modes(stamps):
    """Return the real FFT of square stamps, each less its best plane, and tapered."""
    side = stamps.shape[-1]
    terms = np.column_stack([np.ones(side**2), *np.indices((side, side)).reshape(2, -1)])
    pixels = stamps.reshape(-1, side**2).T
    level = (terms @ np.linalg.lstsq(terms, pixels)[0]).T.reshape(stamps.shape)
    return np.fft.rfft2((stamps - level) * np.outer(np.hanning(side), np.hanning(side)))


def resample(values, pixels, places, radius):
    """Return means of a spherical map around some places. Both are unit vectors."""
    weights = np.maximum(1 - (2 - 2 * places @ pixels.T) / radius**2, 0) ** 4
    return weights @ values / weights.sum(axis=1)


def tapered_stamp(planes, corner, taper):
    """The twin of ``cut_stamps``, for one stamp that may hang over the edge."""
    side = len(taper)
    left, top = np.add(corner, side)
    *images, valid = np.pad(planes, [(0, 0), (side, side), (side, side)])[
        :, top : top + side, left : left + side
    ]
    terms = np.array([np.ones((side, side)), *np.indices((side, side))]).reshape(3, -1).T
    roots = np.sqrt(valid * (1.001 - taper)).reshape(-1, 1)
    pixels = np.reshape(images, (len(images), -1)).T
    backgrounds = terms @ np.linalg.lstsq(roots * terms, roots * pixels)[0]
    return (pixels - backgrounds).T.reshape(-1, side, side) * valid * taper, np.mean(
        (valid * taper) ** 2
    )
