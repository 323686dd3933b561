"""Sources as records: fitting them in groups, and reading amplitude, errors and shape from the fit."""

import numpy as np

from ..compiled import symmetric
from ..compiled.elimination import solve_systems
from ..compiled.fit_patches import GroupArrays
from ..compiled.fit_solver import FREE, fit_groups
from ..compiled.peaks import join_pairs
from ..estimation.detection import SUBTRACT, DetectionMaps
from ..filtering.design import as_arrays
from ..filtering.residual import Residual
from ..pieces import spans
from .peaks import neighbours

#: Sources closer than this many PSF sigmas are fitted together.
LINK = 5.0
_LARGEST_GROUP = 6
_DISAGREES, _FAINT = 7.0, 8.0  # significances: of a departure from the assumed spectrum, and of a source


def new_sources(residual: Residual, xy: np.ndarray) -> np.ndarray:
    """Start records for sources that are not yet fitted or subtracted."""
    n_planes, n_channels = len(residual.planes) - 1, len(residual.channels)
    sources = np.zeros(
        len(xy),
        [
            ("xy", float, 2),
            ("centre", int, 2),  # of its window
            ("taken_xy", float, 2),  # where it is subtracted, and with what amplitudes
            ("taken", float, (n_planes,)),
            ("planes", float, (n_planes,)),  # fitted amplitudes
            ("channels", float, (n_channels,)),  # what its kernels find, with its neighbours taken off
            ("spectrum", int),
            ("vector", float, (residual.basis.free * residual.filters.n_scales,)),  # the weights that give a
            ("a", float),
            ("error", float),  # of a, from the local noise, if it stood alone
            ("inflation", float),  # of that error, by fitting its position and its neighbours
            ("strength", float),  # significance by whichever weights suit it
            ("bright", bool),
            ("xy_error", float, 2),
            ("size", float, 2),  # its variance beyond the PSF's, over the PSF's: least and greatest
            ("size_error", float),
            ("axis", float, 2),  # the direction of the greatest
            ("converged", bool),
            ("group", int),
        ],
    )
    sources["xy"] = sources["taken_xy"] = xy
    sources["centre"] = np.rint(xy)
    sources["channels"] = residual.lattice.nearest(residual.channels, xy).T
    return sources


def off_centre(sources: np.ndarray) -> np.ndarray:
    """Say which sources need their window moved. The slack lets one on a pixel's edge settle."""
    return np.abs(sources["xy"] - sources["centre"]).max(axis=1) > 0.75


def make_groups(xy: np.ndarray, sigma: float) -> np.ndarray:
    """Label groups of neighbours, joining the closest pairs first, up to a size that is quick to solve."""
    i, j, distance = neighbours(xy, xy, LINK * sigma)
    order = np.flatnonzero(i < j)[np.argsort(distance[i < j])]
    return join_pairs(len(xy), i[order], j[order], _LARGEST_GROUP)


class LocalWeights:
    """The covariance at some positions, and the estimators that follow from it.

    Attributes
    ----------
    to_planes : numpy.ndarray
        (source, plane, channel): the least-variance amplitude of each plane, whatever the spectrum.
    """

    def __init__(self, residual: Residual, detection: DetectionMaps, xy: np.ndarray) -> None:
        self.residual, self.detection, self.xy = residual, detection, xy
        weights, free = detection.weights, residual.n_free
        self.covariance = symmetric.unpack(residual.lattice.from_cells(weights.covariance, xy))
        self.excess = residual.lattice.at(detection.excess, xy)
        self._spread = np.repeat(np.eye(len(residual.planes) - 1), residual.filters.n_scales, axis=0)
        self.to_planes = np.tile(self._spread.T, (len(xy), 1, 1))
        if residual.filters.n_scales > 1:
            # The nulled components stay out of the free planes' estimates. Being compact and bright, they are
            # themselves best measured by the narrow kernel alone.
            spread = self._spread[:free, : residual.basis.free]
            solved = solve_systems(self.covariance[:, :free, :free], spread).swapaxes(1, 2)
            self.to_planes[:, :, 1 :: residual.filters.n_scales] = 0.0
            self.to_planes[:, : residual.basis.free, :free] = solve_systems(solved @ spread, solved)
        self._own = self.covariance[:, :free, :free]
        if detection.on_trial:  # then its correlations may be the source's own, and would null it
            self._own = self._own * np.eye(free)

    def sigma(self, vector: np.ndarray) -> np.ndarray:
        """Return the local error under any weights."""
        return self.excess * np.sqrt(np.abs(np.einsum("nc,ncd,nd->n", vector, self._own, vector)))

    def amplitudes(self, sources: np.ndarray) -> np.ndarray:
        """Return each plane's amplitude, with no spectrum assumed."""
        return np.einsum("npc,nc->np", self.to_planes, sources["channels"])

    def _matched(self, amplitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best weights for sources with these amplitudes, and the significance that they give."""
        signal = (amplitudes @ self._spread.T)[:, : self.residual.n_free]
        weights = solve_systems(self._own, signal[..., None])[..., 0]
        return weights, np.sqrt(np.abs(np.sum(weights * signal, axis=1))) / np.maximum(self.excess, 1.0)

    def for_fitting(self, sources: np.ndarray, free_spectrum: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that give a model's amplitudes from channels, and unit-noise weights to locate it."""
        basis, vector, amplitudes = self.residual.basis, sources["vector"], self.amplitudes(sources)
        to_planes = self.to_planes.copy()
        if self.residual.filters.windowed:
            pull = np.where(sources["bright"][:, None], self._matched(amplitudes)[0], vector)
        else:
            # A faint source's own amplitudes are mostly background, which the scales see differently. So its
            # model keeps the assumed spectrum until the data plainly disagree, or it is not faint.
            assert basis.responses is not None
            assumed = basis.responses[sources["spectrum"]]
            departure = amplitudes.copy()
            departure[:, : basis.free] -= sources["a"][:, None] * assumed
            evidence = np.maximum(
                self._matched(departure)[1] / _DISAGREES, np.abs(sources["a"] / sources["error"]) / _FAINT
            )
            trust = np.maximum(evidence, 1.0)[:, None] ** -4 * (not self.detection.on_trial)
            pull = self._matched(amplitudes - trust * departure)[0]
            if not free_spectrum:
                own = to_planes[:, : basis.free, : self.residual.n_free]
                own += trust[..., None] * (assumed[..., None] * vector[:, None] - own)
        with np.errstate(all="ignore"):
            own_weights = self.residual.filters.windowed & ~sources["bright"]
            return to_planes, pull / np.where(own_weights, sources["error"], self.sigma(pull))[:, None]

    def assess(self, sources: np.ndarray) -> None:
        """Set the amplitude, its weights and its error from the channels."""
        residual, detection, lattice, rows = (
            self.residual,
            self.detection,
            self.residual.lattice,
            np.arange(len(sources)),
        )
        channels = sources["channels"][:, : residual.n_free]
        vectors = np.array([lattice.from_cells(v, self.xy, residual.signless) for v in detection.weights.vectors])
        errors = np.array([lattice.at(error, self.xy) for error in detection.error])
        z = np.einsum("knc,nc->kn", vectors, channels) / errors
        best = np.where(-z.min(axis=0) > np.maximum(z.max(axis=0), SUBTRACT), z.argmin(axis=0), z.argmax(axis=0))
        vector, error, strength = vectors[best, rows], errors[best, rows], np.abs(z[best, rows])

        free = self._matched(self.amplitudes(sources))[1]
        bright = (free > detection.bright) | detection.on_trial
        if residual.signless:
            scatter = symmetric.unpack(lattice.from_cells(detection.weights.minimised, self.xy))
            along = solve_systems(scatter, channels[..., None])[..., 0]
            with np.errstate(all="ignore"):
                vector = np.where(bright[:, None], along / np.linalg.norm(along, axis=1, keepdims=True), vector)
            vector *= np.where(np.sum(vector * channels, axis=1) < 0, -1.0, 1.0)[:, None]
            error = np.where(bright, self.sigma(vector), error)
        sources["spectrum"], sources["vector"], sources["bright"] = best, vector, bright
        sources["a"], sources["error"] = np.sum(vector * channels, axis=1), error
        sources["strength"] = np.maximum(strength, np.where(bright, free, free * SUBTRACT / detection.bright))


def fit(
    residual: Residual, detection: DetectionMaps, sources: np.ndarray, roles: np.ndarray | None = None
) -> np.ndarray:
    """Fit sources, jointly where they share a ``group``, and return the new records. The residual is left as it is."""
    roles = np.full(len(sources), FREE) if roles is None else roles
    order = np.lexsort([roles, sources["group"]])
    ordered = sources[order]
    starts = np.flatnonzero(np.diff(ordered["group"], prepend=-1, append=-1))

    def fit_some(part: slice) -> None:
        rows = slice(starts[part.start], starts[part.stop])
        _fit(residual, detection, ordered[rows], roles[order][rows], starts[part.start : part.stop + 1] - rows.start)

    if len(sources):
        residual.spread(fit_some, spans(len(starts) - 1, min(max(len(starts) // 2, 32), 256)))
    return ordered[np.argsort(order)]


def _fit(
    residual: Residual, detection: DetectionMaps, sources: np.ndarray, roles: np.ndarray, starts: np.ndarray
) -> None:
    count = len(sources)
    reach, sigma = residual.filters.reach, residual.filters.sigma
    centre = np.where(off_centre(sources)[:, None], np.rint(sources["xy"]), sources["centre"])
    sources["centre"] = np.clip(centre, reach, np.array(residual.planes.shape[:0:-1]) - 1 - reach)
    local = LocalWeights(residual, detection, sources["xy"])
    local.assess(sources)
    to_planes, pull = local.for_fitting(sources, free_spectrum=not np.any(roles == FREE))
    members = GroupArrays(
        role=roles,
        old_xy=np.ascontiguousarray(sources["taken_xy"]),
        old_amplitudes=np.ascontiguousarray(sources["taken"]),
        centre=np.ascontiguousarray(sources["centre"]),
        to_planes=to_planes,
        pull=np.ascontiguousarray(np.pad(pull, [(0, 0), (0, len(residual.channels) - residual.n_free)])),
        tolerance=0.02 * sigma / np.maximum(sources["strength"], 1e5 if detection.on_trial else 5.0),
        xy=np.array(sources["xy"], order="C"),
        amplitudes=np.zeros(sources["planes"].shape),
        left=np.zeros((count, 6, len(residual.channels))),
        response=np.zeros((count, 6, 6)),
        joint=np.zeros((count, 3)),
        step=np.zeros(count),
    )
    fit_groups(residual.planes, as_arrays(residual.filters), members, starts)
    failed = ~np.isfinite(members.left).all(axis=(1, 2))
    members.amplitudes[failed] = members.left[failed] = 0.0
    sources["xy"], sources["planes"] = members.xy, members.amplitudes
    sources["channels"] = members.left[:, 0] + np.repeat(members.amplitudes, residual.filters.n_scales, axis=1)
    LocalWeights(residual, detection, sources["xy"]).assess(sources)
    with np.errstate(all="ignore"):
        _read_fit(residual, detection, sources, members)
    sources["converged"] = ~failed & (members.step <= np.maximum(0.2 * sources["xy_error"].min(axis=1), 1e-3 * sigma))
    sources["converged"] |= ~failed & (roles != FREE)


def _read_fit(residual: Residual, detection: DetectionMaps, sources: np.ndarray, members: GroupArrays) -> None:
    """Derive errors and shapes. The pull has unit noise, and its gradient has the map's roughness."""
    response = members.response
    xx, xy, yy = residual.lattice.from_cells(detection.roughness.gradient, sources["xy"]).T
    roughness = np.array([[xx, xy], [xy, yy]]).transpose(2, 0, 1)
    alone = solve_systems(response[:, 1:3, 1:3], np.eye(2))
    crowding = np.maximum(members.joint[:, 1:] / np.einsum("nii->ni", alone), 1.0)
    sources["xy_error"] = np.sqrt(np.einsum("nij,njk,nik->ni", alone, roughness, alone) * crowding)
    inflation = members.joint[:, 0] * response[:, 0, 0]
    sources["inflation"] = np.sqrt(np.where(np.isfinite(inflation), np.maximum(np.abs(inflation), 1.0), 1.0))
    sources["strength"] /= sources["inflation"]

    # A source of covariance PSF + E adds E_xx f_xx / 2 + E_xy f_xy + E_yy f_yy / 2 to the PSF f.
    inverse = solve_systems(response, np.eye(6))
    terms = np.einsum("nij,njc,nc->ni", inverse, members.left, members.pull)
    excess = np.array([[2 * terms[:, 3], terms[:, 4]], [terms[:, 4], 2 * terms[:, 5]]]).transpose(2, 0, 1)
    filters = residual.filters
    root = np.linalg.cholesky(np.mean([filters.psfs[i].covariance for i in filters.psf_of], axis=0))
    relative = np.linalg.inv(root) @ np.nan_to_num(excess, posinf=0.0, neginf=0.0) @ np.linalg.inv(root).T
    sources["size"], vectors = np.linalg.eigh(relative)
    sources["axis"] = vectors[:, :, 1] @ root.T
    # For a Gaussian correlation, a second derivative has variance 2 λ² once the height is known.
    spread = np.sqrt(2) * np.abs(
        inverse[:, 3, 3] * xx / np.sum(root[0] ** 2) + inverse[:, 5, 5] * yy / np.sum(root[1] ** 2)
    )
    sources["size_error"] = np.where(np.isfinite(spread), spread, np.inf)
