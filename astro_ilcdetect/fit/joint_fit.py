"""Fitting one band's amplitudes at many known positions at once.

The errors include the degeneracy between the amplitudes.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its optimize is slow to import, and so is loaded when first used
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..models.psf import PSF
from ..physics.beams import Beam
from ..physics.ellipses import as_matrix
from ..pieces import spans

TINY = 1e-100
_REACH = 4.5  # sigmas to which a source is drawn: 4e-5 of a Gaussian's peak
#: The background's nodes are this many sigmas apart. That is one node for about sixty beams, so the
#: background absorbs little flux.
_MESH = 20.0
#: Errors are computed in patches this many sigmas across.
_PATCH = 24.0
#: Each patch includes the sources up to this many sigmas outside it.
_MARGIN = 7.0
_PROBES = 600  # blank places at which the noise is measured, to 3 %
_COLUMNS_AT_ONCE = 2**22  # pixels of sources that are drawn together
_NMAD = 1.4826  # a Gaussian's sigma over its median absolute value


class BandPrior(NamedTuple):
    """What is expected of each source's amplitude before the band is seen."""

    mean: np.ndarray
    variance: np.ndarray


class JointFit:
    """One band, and the sources that are to explain it, over a smooth background.

    The noise is modelled as white noise plus sources too faint to be listed. The faint sources
    matter in a confused map, where the fit absorbs most of their signal. So their level is measured
    at blank positions, allowing for what the fit absorbed.

    Parameters
    ----------
    image, valid : numpy.ndarray
        The band.
    psf : Beam
        Its beam.
    xy, shapes : numpy.ndarray
        The sources. A point has a shape of zero.
    probes : numpy.ndarray
        (x, y) of places at which to measure the noise.
    """

    def __init__(
        self,
        image: np.ndarray,
        valid: np.ndarray,
        psf: Beam,
        xy: np.ndarray,
        shapes: np.ndarray,
        probes: np.ndarray,
    ) -> None:
        self._valid, self._psf, self._xy, self._probes = valid, psf, xy, probes
        self._sigma = float(np.linalg.det(psf.covariance) ** 0.25)
        self._pixels = np.where(valid, image - np.median(image[valid]), 0.0).ravel()
        sources, self._blanks = (
            _columns(psf, valid, xy, shapes),
            _columns(psf, valid, probes, np.zeros((len(probes), 3))),
        )
        self._design = sparse.vstack(
            [sources, _background(valid, _MESH * self._sigma)], format="csr"
        )
        self._projected = self._design @ self._pixels
        every = sparse.vstack([self._design, self._blanks], format="csr")
        products, unknowns = every @ every.T.tocsr(), self._design.shape[0]
        self._normal = products[:unknowns, :unknowns]
        without_nodes = np.r_[: len(xy), unknowns : every.shape[0]]
        self._overlaps = products[without_nodes][:, without_nodes]
        self._seen = np.r_[
            psf.covariance + as_matrix(shapes), np.tile(psf.covariance, (len(probes), 1, 1))
        ]
        self._solution = np.zeros(self._design.shape[0])
        #: White noise of this variance would scatter an isolated source's amplitude as much as the
        #: real noise does.
        self.variance = _white_variance(self._pixels.reshape(valid.shape), valid)

    def solve(self, prior: BandPrior) -> np.ndarray:
        """Return the likeliest amplitudes."""
        count, diagonal = len(self._xy), self._normal.diagonal()
        pull = 1e-9 * diagonal + 1e-12  # for a node with no pixels
        pull[:count] += self.variance / prior.variance
        right = self._projected + np.pad(pull[:count] * prior.mean, (0, len(pull) - count))
        matrix, scaling = (
            (self._normal + sparse.diags_array(pull)).tocsr(),
            sparse.diags_array(1 / (diagonal + pull)),
        )
        # A hundredth of one source's noise, summed over them all.
        enough = 0.01 * np.sqrt(self.variance * np.median(diagonal[:count]))
        self._solution = cg(
            matrix, right, self._solution, rtol=1e-10, atol=enough, M=scaling, maxiter=2000
        )[0]
        return self._solution[:count].copy()

    def errors(self, prior: BandPrior) -> tuple[np.ndarray, np.ndarray]:
        """Measure the noise from the last solution.

        Returns the amplitudes' errors, and the residual at each probe.
        """
        count, left = len(self._xy), self._pixels - self._design.T @ self._solution
        at_probes, white = (
            self._blanks @ left,
            _white_variance(left.reshape(self._valid.shape), self._valid),
        )
        per_white, per_faint, from_prior = self._unit_variances(prior)
        expected = white * per_white[count:] + from_prior[count:]

        def typical_excess(faint: float) -> float:
            return (
                _NMAD
                * float(
                    np.median(
                        np.abs(at_probes) / np.sqrt(expected + faint * per_faint[count:] + TINY)
                    )
                )
                - 1
            )

        most = float(np.max(at_probes**2 / (per_faint[count:] + TINY))) * _NMAD**2 + TINY
        faint = (
            scipy.optimize.brentq(typical_excess, 0, most, rtol=1e-3, xtol=TINY)
            if typical_excess(0) > 0
            else 0.0
        )
        # Weighting by the total noise would be right for an isolated source, but close pairs are
        # affected only by the white part.
        self.variance = float(np.sqrt(white * (white + faint)))
        variances = white * per_white + faint * per_faint + from_prior
        return np.sqrt(variances[:count]), at_probes / np.sqrt(variances[count:] + TINY)

    def _unit_variances(self, prior: BandPrior) -> np.ndarray:
        """Return the variances of the amplitudes, followed by those of the probes.

        They are given for unit noise of each kind, and for the prior.
        """
        count, xy = len(self._xy), np.r_[self._xy, self._probes]
        side, tree = _PATCH * self._sigma, KDTree(self._xy)
        patches, patch_of = np.unique(np.floor(xy / side), axis=0, return_inverse=True)
        patch_of = patch_of.ravel()  # NumPy 2.0.0 returns a column
        order, out = np.argsort(patch_of, kind="stable"), np.zeros((3, len(xy)))
        near = tree.query_ball_point(
            (patches + 0.5) * side, side / 2 + _MARGIN * self._sigma, p=np.inf
        )
        for own, around in zip(
            np.split(order, np.cumsum(np.bincount(patch_of))[:-1]), near, strict=True
        ):
            fitted, probes = np.sort(np.array(around, int)), own[own >= count]
            every, n = np.r_[fitted, probes], len(fitted)
            white = self._overlaps[every][:, every].toarray()
            pull = self.variance / prior.variance[fitted]
            # Each estimate is a weighted sum of the data's products with these sources and probes.
            wanted = np.c_[fitted[:, None] == own[own < count], -white[:n, n:]]
            weights = np.linalg.solve(
                white[:n, :n] + np.diag(pull + 1e-9 * np.diag(white)[:n]), wanted
            )
            from_prior = (pull**2 * prior.variance[fitted]) @ weights**2
            weights = np.r_[weights, probes[:, None] == own]
            faint = self._faint_covariance(white, xy[every], self._seen[every])
            out[:, own] = (
                *(np.abs(np.sum(weights * (one @ weights), axis=0)) for one in (white, faint)),
                from_prior,
            )
        return out

    def _faint_covariance(self, white: np.ndarray, xy: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Return the covariance of the templates' products with noise shaped like the beam.

        Unlisted sources make noise of that kind.
        """
        lengths = np.sqrt(np.diag(white))
        variances = np.sqrt(np.linalg.det(seen)) / self._sigma**2  # over the beam's
        pair = variances + variances[:, None]
        round_xy = xy @ np.linalg.inv(np.linalg.cholesky(self._psf.covariance)).T
        squared = cdist(round_xy, round_xy, "sqeuclidean")
        return (
            4
            * np.outer(*[lengths * np.sqrt(variances)] * 2)
            / (pair + 2)
            * np.exp(-squared / (2 * (pair + 2)))
        )


def choose_probes(valid: np.ndarray, sigma: float) -> np.ndarray:
    """Return places spread evenly over the valid pixels."""
    step = max(int(np.sqrt(valid.sum() / _PROBES)), round(2 * sigma), 1)
    places = np.argwhere(valid[step // 2 :: step, step // 2 :: step]) * step + step // 2
    return (places if len(places) else np.argwhere(valid))[:, ::-1].astype(float)


def _white_variance(image: np.ndarray, valid: np.ndarray) -> float:
    """Estimate the variance of the pixel-to-pixel noise from fourth differences."""
    step = len(image) // 300 + 1
    differences = np.diff(np.where(valid[::step], image[::step], np.nan), 4, axis=1)
    sizes = np.abs(differences[np.isfinite(differences)])
    least = 1e-7 * np.abs(image).max() + 1e-100  # a map with no noise still has rounding
    return max((_NMAD * float(np.median(sizes))) ** 2 / 70 if len(sizes) else 0.0, least**2)


def _columns(psf: Beam, valid: np.ndarray, xy: np.ndarray, shapes: np.ndarray) -> sparse.csr_array:
    """Return (source, pixel): each source of total 1, on the valid pixels."""
    ny, nx = valid.shape
    hx, hy = np.minimum(
        np.ceil(_REACH * np.sqrt(np.diag(psf.covariance))), psf.extent[::-1]
    ).astype(int)
    dy, dx = np.mgrid[-hy : hy + 1, -hx : hx + 1]
    inside = (dx / hx) ** 2 + (dy / hy) ** 2 <= 1
    dx, dy, pieces = dx[inside], dy[inside], []
    for part in spans(len(xy), _COLUMNS_AT_ONCE // len(dx)):
        centres = np.rint(xy[part]).astype(int)
        x, y = centres[:, :1] + dx, centres[:, 1:] + dy
        kept = (x >= 0) & (x < nx) & (y >= 0) & (y < ny) & ~shapes[part].any(axis=1, keepdims=True)
        pixels = np.where(kept, y * nx + x, 0)
        kept &= valid.ravel()[pixels]
        values = psf((x - xy[part, :1])[kept], (y - xy[part, 1:])[kept])
        starts = np.r_[0, np.cumsum(kept.sum(axis=1))]
        pieces.append(
            sparse.csr_array((values, pixels[kept], starts), shape=(len(centres), valid.size))
        )
    columns = sparse.vstack(pieces, format="csr")

    entries = [np.empty((3, 0))]
    for source in np.flatnonzero(shapes.any(axis=1)):
        hx, hy = np.ceil(_REACH * np.sqrt(np.diag(psf.covariance) + shapes[source, ::2])).astype(
            int
        )
        x0, y0 = np.rint(xy[source]).astype(int)
        y, x = np.mgrid[y0 - hy : y0 + hy + 1, x0 - hx : x0 + hx + 1]
        image = np.zeros(x.shape)
        place = xy[source] - (x0 - hx, y0 - hy)
        PSF((psf,)).add(image[None], place[None], shapes[source][None], np.ones((1, 1)))
        kept = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
        kept[kept] = valid[y[kept], x[kept]]
        entries.append(np.array([image[kept], np.full(kept.sum(), source), (y * nx + x)[kept]]))
    values, rows, pixels = np.concatenate(entries, axis=1)
    return columns + sparse.csr_array(
        (values, (rows.astype(int), pixels.astype(int))), shape=columns.shape
    )


def _background(valid: np.ndarray, spacing: float) -> sparse.csr_array:
    """Return (node, pixel): tents that add up to any bilinear surface, on the valid pixels."""

    def tents(length: int) -> sparse.csr_array:
        nodes = max(round(length / spacing), 1) + 1
        at = np.linspace(0, nodes - 1, length)
        return sparse.csr_array(np.maximum(1 - np.abs(at - np.arange(nodes)[:, None]), 0))

    return sparse.kron(*map(tents, valid.shape), format="csr") @ sparse.diags_array(
        valid.ravel().astype(float), format="csr"
    )
