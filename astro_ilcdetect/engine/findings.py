"""One area's search, and the views of it: detections, measurements at given places, and maps."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..catalog.flags import SourceFlags
from ..catalog.records import blank_rows
from ..detect.significance import LEAST_COVERAGE
from ..fit import grouping
from ..fit.beam_errors import calibration_doubt
from ..fit.candidates import PEAK_REACH, SAME_PEAK, could_be_ripples
from ..fit.confusion import blending_covariance
from ..fit.flagging import flags_of
from ..fit.islands import close_pairs, separations
from ..fit.likelihood import Sky
from ..fit.photometry import Group, measure_groups
from ..fit.search import Solution, coverage_of, search, with_fluxes_refitted
from ..fit.sizes import average_over_sizes, size_prior
from ..models.components import Form, joined, new_components, with_bands
from .adaptive_filter import FAINT, AdaptiveFilter
from .areas import Area
from .clusters import cluster_values
from .estimators import ErrorModel, Estimator
from .paper_filter import PaperFilter


class Measured(NamedTuple):
    """Components, and their photometry in the maps of one search."""

    components: np.ndarray
    photometry: np.ndarray


class Findings:
    """The result of searching an area. Rows are in the area's own pixels and bands.

    Attributes
    ----------
    solution : Solution
        In the planes, which decide what is there and how significant it is.
    estimator : Estimator
    """

    def __init__(self, area: Area, errors: ErrorModel) -> None:
        self.area = area
        self.solution = search(area.sky)
        self._removed_from_bands = new_components(np.empty((0, 2)), len(area.piece.bands))
        make_estimator = PaperFilter if area.setup.is_paper else AdaptiveFilter
        self.estimator: Estimator = make_estimator(area, self.solution, errors)

    def detections(self, threshold: float) -> np.ndarray:
        """Return a row for each component, and for any other peak that may reach a threshold."""
        in_planes, in_bands = self._detected
        count = len(in_planes.components)
        rows = self._rows(in_planes, in_bands, np.arange(count))
        rows["source"] = self._sources
        for label, island in enumerate(self._islands):
            rows["group"][island] = label

        peaks = self._apart_from_components(self.estimator.faint_peaks(threshold))
        faint = self._forced(peaks, np.ones(len(peaks), bool), np.full(len(peaks), -1), True)
        faint = faint[faint["flags"] & SourceFlags.NEAR_BRIGHT == 0]
        if not self.area.setup.is_paper:  # or a lower threshold could add rows above a higher one
            faint = faint[np.abs(faint["significance"]) < FAINT]
        return np.concatenate([rows[in_planes.components["family"] == 0], faint])

    def measurements(self, xy: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Return a row for each position. One whose (n, 3) shape is NaN takes its detection's."""
        sky = self.area.sky
        targets, has_shape = self.targets(xy, shapes)
        is_covered = coverage_of(sky, targets) > LEAST_COVERAGE
        targets, has_shape = targets[is_covered], has_shape[is_covered]
        matches = grouping.match(sky, targets, has_shape, self.solution.components)
        rows = blank_rows(len(xy), len(self.area.piece.bands))
        rows[is_covered] = self._forced(targets, has_shape, matches, False)
        return rows

    def targets(self, xy: np.ndarray, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return components at given places, and say which have a given shape."""
        sky, setup = self.area.sky, self.area.setup
        has_shape = np.isfinite(shapes).all(axis=1)
        targets = new_components(xy, len(sky.field.bands))
        usual_shape = setup.map_size(self.area.block.jacobian) * sky.round_shape
        targets["shape"] = np.where(has_shape[:, None], shapes, usual_shape)
        widest_form = Form.ELLIPSE if setup.clusters is None else Form.ROUND
        targets["form"] = np.where(targets["shape"].any(axis=1), widest_form, Form.POINT)
        return targets, has_shape

    @cached_property
    def band_solution(self) -> Solution:
        """The same components in the bands, which give their fluxes."""
        if self.area.planes_are_bands:
            return self.solution
        sky = self.area.band_sky
        components = with_bands(self.solution.components, len(sky.field.bands))
        if len(components):
            self._removed_from_bands = _remove_nulled_sources(sky, components)
        return with_fluxes_refitted(sky, components)

    @cached_property
    def _islands(self) -> list[np.ndarray]:
        return grouping.islands_of(self.area.sky, self.solution.components)

    @cached_property
    def _sources(self) -> np.ndarray:
        return grouping.source_labels(self.area.sky, self.solution.components)

    @cached_property
    def _detected(self) -> tuple[Measured, Measured]:
        def measured(solution: Solution) -> Measured:
            components = solution.components
            groups = grouping.island_groups(components, self._islands, self._sources)
            order = np.concatenate([np.zeros(0, int), *self._islands])
            return Measured(
                components, measure_groups(solution.residual, groups)[np.argsort(order)]
            )

        in_planes = measured(self.solution)
        return in_planes, in_planes if self.area.planes_are_bands else measured(self.band_solution)

    @cached_property
    def _size_prior(self) -> np.ndarray:
        components, photometry = self._detected[1]
        return size_prior(self.area.band_sky, components, photometry)

    def _apart_from_components(self, peaks: np.ndarray) -> np.ndarray:
        """Return the peaks that are on data, and are neither a component nor part of a misfit."""
        sky, residual = self.area.sky, self.solution.residual
        is_kept = _are_apart(sky, peaks, self.solution.components)
        peaks = peaks[is_kept & (coverage_of(sky, peaks) > LEAST_COVERAGE)]
        return peaks[~could_be_ripples(residual, peaks, self.solution.components, PEAK_REACH)]

    def _forced(
        self, targets: np.ndarray, has_shape: np.ndarray, matches: np.ndarray, are_peaks: bool
    ) -> np.ndarray:
        """Measure each target in place of its matching detection, with the latter's neighbours."""

        def measured(solution: Solution) -> Measured:
            found = solution.components
            own = with_bands(targets, found["flux"].shape[1])
            own, fitted_shape = grouping.as_detected(own, has_shape, matches, found)
            groups: list[Group] = grouping.target_groups(
                solution.residual.sky, own, fitted_shape, matches, found, self._islands
            )
            if solution is not self.solution:
                groups = _with_sources_restored(
                    solution.residual.sky, groups, self._removed_from_bands
                )
            for group in groups:
                group.fitted_position[0] = are_peaks
            return Measured(own, measure_groups(solution.residual, groups))

        in_planes = measured(self.solution)
        in_bands = in_planes if self.area.planes_are_bands else measured(self.band_solution)
        rows = self._rows(in_planes, in_bands, matches)
        if not are_peaks:
            rows["xy_error"] = 0.0
        return rows

    def _rows(
        self, in_planes: Measured, in_bands: Measured, own_detection: np.ndarray
    ) -> np.ndarray:
        area = self.area
        components = in_planes.components
        rows = blank_rows(len(components), len(area.piece.bands))
        if not len(rows):
            return rows
        amplitudes = self.estimator.amplitudes(components, in_planes.photometry, own_detection)
        rows["a"], rows["a_error"], rows["significance"], rows["spectrum"] = amplitudes[:4]
        rows["false_probability"] = amplitudes.false_probability
        rows["n_bands"] = len(area.piece.bands)
        _fill_geometry(rows, area, in_planes, amplitudes.error_factor)

        photometry = in_bands.photometry.copy()
        units = area.band_sky.field.units
        error_units = units * amplitudes.error_factor[:, None]
        rows["amplitude"] = photometry["flux"] * photometry["peak_share"] * units
        doubt = calibration_doubt(area.band_sky, in_bands.components) * photometry["flux"]
        peak_error = np.hypot(photometry["peak_error"], doubt * photometry["peak_share"])
        rows["amplitude_error"] = peak_error * error_units
        if np.isfinite(photometry["trial_sizes"]).any():
            average_over_sizes(in_bands.components, photometry, self._size_prior)
        blending = self._blending(photometry, components["significance"] * (own_detection >= 0))
        added = blending + doubt[:, :, None] ** 2 * np.eye(len(units))
        photometry["covariance"] += added
        photometry["source_variance"] += np.einsum("nbb->nb", added)
        rows["total"] = photometry["flux"] * units
        rows["covariance"] = (
            photometry["covariance"] * error_units[:, None] * error_units[..., None]
        )
        rows["total_error"] = np.sqrt(np.abs(np.einsum("nbb->nb", rows["covariance"])))
        rows["source_error"] = (
            _source_errors(photometry["source_variance"], self._labels(components)) * error_units
        )
        excess = components["shape"][:, ::2].mean(axis=1, keepdims=True)
        rows["widening"] = photometry["widening"] + excess
        rows["widening_error"] = photometry["widening_error"]
        if area.setup.clusters is not None:
            listed = components["family"] == 0
            rows["cluster"][listed] = cluster_values(
                area,
                self.solution,
                components[listed],
                in_planes.photometry[listed],
                own_detection[listed],
            )
            rows["cluster"][:, 1::2] *= amplitudes.error_factor[:, None]
            rows["cluster"][:, -1] /= amplitudes.error_factor

        rows["flags"] = flags_of(
            self.solution.residual, *in_planes, self.solution.components, own_detection
        )
        signal = rows["amplitude"] / rows["amplitude_error"]
        is_dip = (
            np.sum(signal * np.abs(signal), axis=1) < 0
            if area.setup.spectra is None
            else rows["a"] < 0
        )
        rows["flags"] |= SourceFlags.NEGATIVE * is_dip
        return rows

    def _blending(self, photometry: np.ndarray, significances: np.ndarray) -> np.ndarray:
        """Return the (n, band, band) covariance that hidden neighbours add to some fluxes."""
        errors = _detection_errors(photometry)
        if not significances.any():
            return np.zeros_like(photometry["covariance"])
        found, their_photometry = self._detected[1]
        in_errors = blending_covariance(
            self.area.band_sky, found, _detection_errors(their_photometry), significances
        )
        return in_errors * errors[:, :, None] * errors[:, None]

    def _labels(self, components: np.ndarray) -> np.ndarray:
        """Return the labels of the search's own components; any other is a source by itself."""
        return (
            self._sources if components is self.solution.components else np.arange(len(components))
        )


def _remove_nulled_sources(sky: Sky, components: np.ndarray) -> np.ndarray:
    """Search the bands, and subtract from them whatever is not near one of the components.

    A bright cluster that the planes do not show would otherwise raise the bands' noise far around.
    The components are given the fluxes found for them, to start from. This overwrites
    ``sky.field.bands``, and returns what was subtracted.
    """
    found = search(sky).components
    matches = grouping.match(sky, components, np.ones(len(components), bool), found)
    is_first = np.isin(np.arange(len(matches)), np.unique(matches, return_index=True)[1])
    has_start = is_first & (matches >= 0)
    components["flux"][has_start] = found["flux"][matches[has_start]]
    removed = found[_are_apart(sky, found, components)]
    sky.field.bands = sky.left_by(removed)
    return removed


def _with_sources_restored(sky: Sky, groups: list[Group], removed: np.ndarray) -> list[Group]:
    """Give back to each target what was removed from the bands at its place.

    A source may be clear in the bands and yet too faint for the planes, which are noisier.
    """
    if not len(removed):
        return groups
    outlines = sky.outlines(removed)
    restored = []
    for group in groups:
        distances = separations(removed["xy"] - group.members["xy"][0], outlines, outlines)
        here = removed[distances < SAME_PEAK**2]
        restored.append(group._replace(subtracted=joined(group.subtracted, here)))
    return restored


def _are_apart(sky: Sky, some: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Say which components are not the same peak as any of ``others``."""
    both = joined(some, others)
    i, j = close_pairs(both["xy"], sky.outlines(both), SAME_PEAK)
    return np.bincount(i[j >= len(some)], minlength=len(both))[: len(some)] == 0


def _fill_geometry(
    rows: np.ndarray, area: Area, measured: Measured, error_factor: np.ndarray
) -> None:
    sky = area.sky
    covariance = measured.photometry["geometry_covariance"] * error_factor[:, None, None] ** 2
    rows["xy"] = measured.components["xy"]
    rows["xy_error"] = np.sqrt(np.abs(np.einsum("nii->ni", covariance[:, :2, :2])))
    rows["shape"] = sky.cores(measured.components)
    to_shape = sky.shape_axes.T * sky.core_variances[0]
    rows["shape_covariance"] = to_shape @ covariance[:, 2:, 2:] @ to_shape.T


def _detection_errors(photometry: np.ndarray) -> np.ndarray:
    """Return the (n, band) errors of fluxes whose places and shapes are known."""
    return np.sqrt(np.abs(np.einsum("nbb->nb", photometry["covariance_for_detection"])))


def _source_errors(shares: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Sum each component's share of its source's variance."""
    variances = np.zeros((labels.max() + 1, shares.shape[1]))
    np.add.at(variances, labels, shares)
    return np.sqrt(np.abs(variances[labels]))
