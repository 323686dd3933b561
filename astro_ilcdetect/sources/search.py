"""The search of one residual: find, fit, subtract, and look again."""

import numpy as np

from ..compiled import symmetric
from ..estimation.detection import SUBTRACT, DetectionMaps
from ..filtering.residual import Residual
from .fitting import LINK, fit, make_groups, new_sources, off_centre
from .peaks import confused, find_peaks, marked, neighbours, outranked, overshadowed

_MOST_SURVEYS = 3
_MOST_PASSES = 3  # for each detection
_SPOILS = 8.0  # the significance from which a source left in the maps biases the noise around it
_MOST_SWEEPS = 16
_KEEP = 3.5  # a subtracted source is put back below this significance; the gap to SUBTRACT stops it flickering
_NEGLIGIBLE = 0.1  # in sigmas of the noise
#: Sources closer than this many PSF sigmas are not told apart.
UNRESOLVED = 1.5


def misshapen(sources: np.ndarray) -> np.ndarray:
    """Return how far each source differs from the PSF in a way that a neighbour does not explain, or zero.

    A pair is stretched along one axis only. An extended source, or a wrong PSF, shows along both.
    """
    low, high = sources["size"].T
    noise = 3 * sources["size_error"]
    wide, narrow = (low > noise) & (low > 0.25 * high), (-low > noise) & (-low > high)
    return np.where(wide, high, np.where(narrow, -low, 0.0))


class SourceSearch:
    """Takes every significant source, of either sign, off a residual.

    Attributes
    ----------
    sources : numpy.ndarray
        Their records.
    detection : DetectionMaps
        The weights, noise and maps of what is left.
    """

    def __init__(self, residual: Residual, noise_only: bool = False) -> None:
        self.residual, self.sigma = residual, residual.filters.sigma
        self.sources = new_sources(residual, np.empty((0, 2)))
        self._refused = np.empty((0, 2))
        self.detection = DetectionMaps(residual)
        self._add()
        if noise_only:
            residual.refresh()
            return
        if self.detection.on_trial:
            self._relearn()
        self._keep_adding()
        # The first weights and noise were spoilt by the sources; so are the next, by any bright ones that these hid.
        for _ in range(_MOST_SURVEYS):
            self._relearn()
            if self._keep_adding() < _SPOILS:
                break
        self.detection.update()

    def _relearn(self) -> None:
        self.detection, self._refused = DetectionMaps(self.residual, self.sources["xy"]), self._refused[:0]
        self._settle(np.ones(len(self.sources), bool))

    def _keep_adding(self) -> float:
        """Search again while there is more to find. Returns the greatest strength added."""
        strongest = 0.0
        for _ in range(_MOST_PASSES):
            self.detection.update()
            if not len(added := self._add()):
                break
            strongest = max(strongest, added.max())
        return strongest

    def is_ghost(self, xy: np.ndarray, height: np.ndarray) -> np.ndarray:
        """Say which peaks are no more than what is left of a source already taken off."""
        filters, sources = self.residual.filters, self.sources
        misfit = misshapen(sources)
        i, j, distance = neighbours(xy, sources["xy"], 3 * filters.reach)
        width = np.sqrt(1 + np.minimum(misfit[j], 3.0))
        ring = filters.sidelobe(np.maximum(distance / width - 2.5 * self.sigma, 0))
        left = 0.5 * np.minimum(misfit[j], 2.0) * np.minimum(2 * ring, 1.0) * sources["strength"][j]
        ghost = ((height[i] - 3 < left) & (left > 1.5)) | (distance < UNRESOLVED * self.sigma)
        return marked(len(xy), i[ghost]) | self._was_refused(xy)

    def _was_refused(self, xy: np.ndarray) -> np.ndarray:
        return marked(len(xy), neighbours(xy, self._refused, UNRESOLVED * self.sigma)[0])

    def _add(self) -> np.ndarray:
        """Fit and subtract the peaks that stand out now. Returns the strengths of those that stay."""
        detection, sources, lattice = self.detection, self.sources, self.residual.lattice
        xy, height = find_peaks(detection.score, lattice, SUBTRACT)
        if detection.on_trial and not len(xy):
            channels = (
                self.residual.channels[: self.residual.n_free : self.residual.filters.n_scales]
                / self.residual.finite_gain**2
            )
            power = np.sum(channels**2 / (np.sum(channels**2, axis=(1, 2), keepdims=True) + 1e-300), axis=0)
            xy, height = find_peaks(power, lattice, power.max() + 1e-300)
        wanted = ~self.is_ghost(xy, height)
        xy, height = xy[wanted], height[wanted]
        # Point sources are no model for extended emission: it would take any number of them.
        crowded = confused(detection.score, lattice, xy, height, self.sigma) & (not detection.on_trial)

        # A close pair shows as one stretched source well before its wings show as peaks.
        stretch = sources["size"][:, 1]
        offset = np.sqrt(np.clip(stretch, 0.0, 2.5))[:, None] * sources["axis"]
        split = (stretch > np.maximum(4 * sources["size_error"], 0.5)) & (misshapen(sources) == 0)
        split &= ~confused(detection.score, lattice, sources["xy"], 0.3 * sources["strength"], self.sigma)
        split &= ~self._was_refused(sources["xy"] + offset) & ~self._was_refused(sources["xy"] - offset)
        near, parent, _ = neighbours(xy, sources["xy"], LINK * self.sigma)
        wanted = ~crowded & ~overshadowed(xy, height, self.residual.filters) & ~marked(len(xy), near[split[parent]])
        near, parent = near[wanted[near]], parent[wanted[near]]
        # One new neighbour at a time: with it fitted, the other peaks around a source often vanish.
        highest = np.zeros(len(sources))
        np.maximum.at(highest, parent, height[near])
        wanted &= ~marked(len(xy), near[height[near] < highest[parent]])

        halves = new_sources(self.residual, (sources["xy"] + offset)[split])
        halves["channels"] = sources["channels"][split]
        sources["xy"][split] -= offset[split]
        new = np.concatenate([new_sources(self.residual, xy[wanted]), halves])
        self.sources = np.concatenate([sources, new])
        self._settle(np.arange(len(self.sources)) >= len(sources))
        tried, kept, _ = neighbours(new["xy"], self.sources["xy"], self.sigma)
        self._refused = np.concatenate([self._refused, new["xy"][~marked(len(new), tried)]])
        return self.sources["strength"][kept]

    def _settle(self, active: np.ndarray) -> None:
        """Fit the active sources' groups, then those that the changes disturb, until all is still."""
        filters = self.residual.filters
        for sweep in range(_MOST_SWEEPS):
            sources = self.sources
            if not active.any():
                break
            sources["group"] = make_groups(sources["xy"], self.sigma)
            rows = np.flatnonzero(np.isin(sources["group"], sources["group"][active]))
            before = sources[rows]
            after = sources[rows] = fit(self.residual, self.detection, before)
            doomed = self._doomed(rows)
            after["planes"][doomed] = 0.0
            change = self._change(before, after)
            matters = (change > 2 * _NEGLIGIBLE) | doomed | self.detection.on_trial
            self._replace(rows[matters], after[matters])

            i, j, distance = neighbours(sources["xy"], after["xy"], 2 * filters.reach)
            apart = sources["group"][i] != after["group"][j]
            disturbed = (
                (change[j] * filters.sidelobe(distance) > _NEGLIGIBLE) & apart & (after["converged"][j] | (sweep < 2))
            )
            active = marked(len(sources), i[disturbed | (doomed[j] & ~apart)])
            active[rows] |= off_centre(after) & (sweep < 4)
            kept = ~marked(len(sources), rows[doomed])
            self.sources, active = sources[kept], active[kept]

    def _doomed(self, rows: np.ndarray) -> np.ndarray:
        """Pick, from each group, the worst source that is too weak or has merged with another."""
        sources, prune = self.sources, not self.detection.on_trial
        strength = np.nan_to_num(sources["strength"])
        bad = outranked(sources["xy"], strength, UNRESOLVED * self.sigma) | (strength <= (_KEEP if prune else 0))
        bad |= off_centre(sources) & ~sources["converged"] & (strength < 2 * SUBTRACT) & prune
        candidates = np.flatnonzero(bad[rows])
        candidates = candidates[np.argsort(strength[rows][candidates])]
        return marked(len(rows), candidates[np.unique(sources["group"][rows][candidates], return_index=True)[1]])

    def _change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return about how many sigmas the new models differ by from those now subtracted."""
        free, n_scales = self.residual.basis.free, self.residual.filters.n_scales
        variances = self.detection.weights.covariance[symmetric.diagonal(free * n_scales)[::n_scales]]
        noise = np.sqrt(self.residual.lattice.from_cells(variances, after["xy"]))
        old, new = before["taken"][:, :free] / noise, after["planes"][:, :free] / noise
        grown = np.linalg.norm(new - old, axis=1) / (np.linalg.norm(new, axis=1) + np.linalg.norm(old, axis=1) + 1e-300)
        moved = np.linalg.norm(after["xy"] - before["taken_xy"], axis=1) / self.sigma
        strength = np.fmax(np.fmax(before["strength"], after["strength"]), 1.0) * np.fmax(after["inflation"], 1.0)
        return strength * np.minimum(2 * grown + 0.5 * moved, 1.0)

    def _replace(self, rows: np.ndarray, new: np.ndarray) -> None:
        """Put back what was subtracted of some sources, and subtract their new models."""
        xy = np.stack([new["taken_xy"], new["xy"]], axis=1).reshape(-1, 2)
        amplitudes = np.stack([-new["taken"], new["planes"]], axis=1).reshape(len(xy), len(self.residual.planes) - 1)
        self.residual.subtract(xy[amplitudes.any(axis=1)], amplitudes[amplitudes.any(axis=1)])
        self.sources["taken_xy"][rows], self.sources["taken"][rows] = new["xy"], new["planes"]
