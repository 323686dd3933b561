"""Joining bands into a cube, in one unit and on one grid."""

import numpy as np
from astropy.wcs import WCS

from ..data.arrays import is_dask, to_dask
from ..data.cube import BandCube, HealpixCube, redescribed
from ..data.description import REMEDIES, none_if_empty
from ..exceptions import about, warn
from ..physics.beams import Beam
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE, reference_jacobian
from ..physics.units import Brightness, UnknownUnitError
from ..pieces import spans
from . import planes, regrid
from .band import Band
from .planes import Plane
from .summary import summarise

#: Cubes larger than this many bytes are left on disk, as dask arrays.
IN_MEMORY = 400e6


def assemble(
    bands: list[Band], grid: int | None = None, *, sort: bool = False, load: bool = True
) -> BandCube:
    """Join bands into a cube.

    Parameters
    ----------
    bands : list of Band
        The maps, which may be on different grids and in different units.
    grid : int, optional
        The band whose pixels are to be used.
    sort : bool, optional
        Whether to order the bands by frequency.
    load : bool, optional
        Whether to read the cube into memory, if it is small.
    """
    if grid is not None and not 0 <= grid < len(bands):
        message = f"grid must be the index of a band, 0 to {len(bands) - 1}, not {grid}."
        raise about(ValueError(message), "grid")
    if grid is not None and bands[0].order:
        warn("grid does not apply to HEALPix maps, which must share their pixels.", "grid")
    given_order = bands
    if sort and all(band.hertz is not None for band in bands):
        bands = sorted(bands, key=lambda band: band.hertz)
    lacks = _what_is_lacking(bands)
    summaries = [summarise(band) for band in bands]  # before regridding changes the beams
    brightness, factors = _common_unit(bands)
    cube: BandCube
    if bands[0].order:
        cube = _on_sphere(bands, factors, load)
    else:
        base = None if grid is None else given_order[grid]
        cube = _on_grid(bands, factors, brightness, base, load)
    cube.meta = {"bands": summaries}
    restored = "beam" not in lacks and all(band.beam_fixed_in == "pixels" for band in bands)
    return redescribed(
        cube,
        brightness=_with_bandpasses(brightness, bands),
        calibration_error=_calibration_errors(bands),
        hertz=None if "frequency" in lacks else np.array([band.hertz for band in bands], float),
        beams=None if "beam" in lacks else tuple(_beam_to_use(band) for band in bands),
        relative=any(band.relative or band.sigma is None for band in bands),
        restored=restored,
        lacks=lacks,
        transfers=none_if_empty([band.transfer for band in bands]),
        psf_maps=none_if_empty([band.psf_map for band in bands]),
        keep_pixels=all(band.left_out is None for band in bands),
        left_out=tuple(band.left_out or "" for band in bands),
        stokes=_common_stokes(bands),
        polarization_convention=_common_convention(bands),
    )


def _what_is_lacking(bands: list[Band]) -> dict[str, str]:
    """Explain each fact that a band lacks. Frequencies and units must be known for all or none."""
    is_known = {
        "frequency": [band.hertz is not None for band in bands],
        "beam": [band.beam is not None for band in bands],
        "unit": [band.brightness.unit is not None for band in bands],
    }
    lacks = {}
    for what, known in is_known.items():
        if not all(known):
            lacks[what] = bands[known.index(False)].lack(what)
            if any(known) and what != "beam":
                raise about(ValueError(lacks[what]), *REMEDIES[what])
    return lacks


def _with_bandpasses(brightness: Brightness, bands: list[Band]) -> Brightness:
    indices = {band.brightness.reference_index for band in bands if band.bandpass is not None}
    if len(indices) > 1:
        message = "The bands differ in reference_index. Convert the maps to one first."
        raise about(ValueError(message), "reference_index")
    index = indices.pop() if indices else brightness.reference_index
    return brightness.with_bandpasses([band.bandpass for band in bands], index)


def _calibration_errors(bands: list[Band]) -> np.ndarray | None:
    if all(band.calibration_error is None for band in bands):
        return None
    return np.array([band.calibration_error or 0.0 for band in bands])


def _common_stokes(bands: list[Band]) -> str | None:
    """Return the Stokes parameter that the bands show, if those that say agree."""
    stated = {band.stokes: band.name for band in bands if band.stokes is not None}
    if len(stated) > 1:
        each = " and ".join(f"{name} shows Stokes {stokes}" for stokes, name in stated.items())
        warn(f"{each}, but they are searched as bands of one sky. Check the files.", "stokes")
    return next(iter(stated)) if len(stated) == 1 else None


def _common_convention(bands: list[Band]) -> str | None:
    """Return the bands' sign convention for U, if those that say agree."""
    stated = {band.polarization_convention: band.name for band in bands}
    stated.pop(None, None)
    if len(stated) > 1 and any(band.stokes == "U" for band in bands):
        raise ValueError(
            f"U has the IAU's sign in {stated['IAU']} and the opposite in {stated['COSMO']}. "
            "Negate one map, and correct its POLCCONV."
        )
    return next(iter(stated)) if len(stated) == 1 else None


def _beam_to_use(band: Band) -> Beam | None:
    """Return a band's beam; in pixels, if it is fixed in them."""
    if band.beam is None or band.wcs is None or band.beam_fixed_in != "pixels":
        return band.beam
    return band.beam.in_pixels(reference_jacobian(band.wcs))


def _common_unit(bands: list[Band]) -> tuple[Brightness, list[float]]:
    """Return the cube's unit and each band's factor: the first band's unit, or Jy/beam if mixed."""
    first = bands[0].brightness
    if first.unit is None:
        return first, [1.0] * len(bands)
    if all(
        band.brightness.kind == first.kind and first.unit.is_equivalent(band.brightness.unit)
        for band in bands
    ):
        return first, [1 / first.unit.to(band.brightness.unit) for band in bands]
    return Brightness.parse("Jy/beam"), [_to_jansky_per_beam(band) for band in bands]


def _to_jansky_per_beam(band: Band) -> float:
    steradians, pixels = (np.nan, np.nan) if band.brightness.kind == "beam" else _beam_area(band)
    hertz = None if band.hertz is None else np.array([band.hertz])
    try:
        return band.brightness.jansky(hertz, np.array([steradians]), np.array([pixels])).item()
    except UnknownUnitError as error:
        raise ValueError(
            f"The bands' units differ, and {band.name} cannot be converted: {error}."
        ) from None


def _beam_area(band: Band) -> tuple[float, float]:
    """Return a beam's area in steradians, and in the band's own pixels."""
    if band.psf_map is not None:
        raise band.psf_map.error(
            f"gives {band.name} no one beam with which to convert it to Jy/beam, and the bands' "
            "units differ. Bring the maps to one unit first"
        )
    if band.beam is None:
        message = (
            f"The bands' units differ, and converting them needs each beam. {band.lack('beam')}"
        )
        raise about(ValueError(message), *REMEDIES["beam"])
    jacobian = np.asarray(band.grid.jacobian) if band.order else regrid.jacobian_of(band)
    steradians = band.beam.in_degrees(jacobian).area * STERADIANS_PER_SQUARE_DEGREE
    return steradians, band.beam.in_pixels(jacobian).area


def _on_sphere(bands: list[Band], factors: list[float], load: bool) -> HealpixCube:
    first = bands[0]
    for band in bands:
        if band.data.shape != first.data.shape or not band.frame.is_equivalent_frame(first.frame):
            raise ValueError(
                f"{band.name} and {first.name} differ in Nside or frame. Bring them to one first."
            )

    def stack(maps: list[Plane]) -> np.ndarray:
        converted = [
            in_order(planes.scaled(plane, factor), band.order, first.order)
            for band, plane, factor in zip(bands, maps, factors, strict=True)
        ]
        whole = planes.SphereStack(converted)
        return to_dask(whole) if _is_large(whole) or not load else whole[:, :]

    has_noise = all(band.sigma is not None for band in bands)
    return HealpixCube(
        stack([band.data for band in bands]),
        frame=first.frame,
        order=str(first.order),
        uncertainty=stack([band.sigma for band in bands]) if has_noise else None,
    )


def _on_grid(
    bands: list[Band], factors: list[float], brightness: Brightness, base: Band | None, load: bool
) -> BandCube:
    reference = next((band for band in bands if band.wcs is not None), bands[0])
    wcs = reference.wcs
    data = [planes.scaled(band.data, factor) for band, factor in zip(bands, factors, strict=True)]
    sigma = [
        planes.scaled(_noise_map(band), factor) for band, factor in zip(bands, factors, strict=True)
    ]
    if not all(regrid.same_grid(reference, band) for band in bands):
        if any(band.wcs is None for band in bands):
            sizes = ", ".join(f"{band.name} is {band.data.shape}" for band in bands)
            raise ValueError(
                f"The bands differ in shape ({sizes}), and need a sky WCS each to be put on one "
                "grid."
            )
        wcs, shape = regrid.common_grid(bands, base)
        for index, band in enumerate(bands):
            data[index], sigma[index] = _resample(
                band, data[index], sigma[index], brightness, wcs, shape
            )
    stays_lazy = (
        not load or _is_large(planes.Stack(data)) or any(is_dask(band.data) for band in bands)
    )

    def stack(maps: list[Plane]) -> np.ndarray:
        return to_dask(planes.Stack(maps)) if stays_lazy else planes.Stack(maps)[:]

    has_noise = any(band.sigma is not None for band in bands)
    return BandCube(stack(data), wcs=wcs, uncertainty=stack(sigma) if has_noise else None)


def _resample(
    band: Band, data: Plane, sigma: Plane, brightness: Brightness, wcs: WCS, shape: tuple[int, int]
) -> tuple[Plane, Plane]:
    """Return a band's map and noise on another grid, and turn its beam and filter to match."""
    target = Band("the common grid", np.broadcast_to(0, shape), wcs)
    area_ratio = regrid.pixel_area(target) / regrid.pixel_area(band)
    if brightness.kind in ("other", "flux") and not np.isclose(area_ratio, 1, rtol=5e-3):
        message = (
            f"{band.name} must be resampled to other pixels, and its unit ('{brightness}') does "
            "not say whether its values are per pixel. Give unit, such as 'Jy/beam' or 'Jy/pixel'."
        )
        raise about(ValueError(message), "unit")
    band.transfer = regrid.transfer_on(band, wcs, shape)
    band.beam = _beam_to_use(band)
    band.beam = regrid.beam_on(band, wcs)
    band.beam_fixed_in = "sky"

    factor = area_ratio if brightness.kind == "pixel" else 1.0
    data = regrid.Regridded(data, band.wcs, wcs, shape)
    sigma = regrid.Regridded(sigma, band.wcs, wcs, shape, companion=True)
    # Smaller pixels share their noise. Raising each one's keeps the noise of a sum over the beam.
    return planes.scaled(data, factor), planes.scaled(sigma, factor / np.sqrt(area_ratio))


def _is_large(stack: planes.Stack | planes.SphereStack) -> bool:
    return bool(np.prod(stack.shape, dtype=float) * stack.dtype.itemsize > IN_MEMORY)


def _noise_map(band: Band) -> Plane:
    """Return a band's noise as a whole map; an even one if it is unknown."""
    if band.sigma is not None and band.sigma.shape == band.data.shape:
        return band.sigma
    return np.broadcast_to(np.float32(1) if band.sigma is None else band.sigma, band.data.shape)


def in_order(values: Plane, order: str | None, wanted: str | None) -> Plane:
    """Reorder a HEALPix map, which is then in memory."""
    if order == wanted:
        return values
    from astropy_healpix import HEALPix

    whole = values[:]
    grid = HEALPix(round((len(whole) / 12) ** 0.5))
    convert = grid.ring_to_nested if wanted == "ring" else grid.nested_to_ring
    out = np.empty_like(whole)
    for part in spans(len(whole), 2**20):
        out[part] = whole[convert(np.arange(part.start, part.stop))]
    return out
