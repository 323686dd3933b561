"""Joining bands into a cube, in one unit and on one grid."""

import numpy as np

from ..data.arrays import is_dask, to_dask
from ..data.cube import BandCube, HealpixCube, redescribed
from ..data.description import REMEDIES, none_if_empty
from ..exceptions import about, warn
from ..physics.beams import Beam, ImageBeam
from ..physics.geometry import STERADIANS_PER_SQUARE_DEGREE, reference_jacobian
from ..physics.units import Brightness, UnknownUnitError
from ..pieces import spans
from . import planes, regrid
from .band import Band
from .planes import Plane

#: Cubes larger than this many bytes are left on disk, as dask arrays.
IN_MEMORY = 400e6


def assemble(
    bands: list[Band], grid: int | None = None, *, sort: bool = False, load: bool = True
) -> BandCube:
    """Join bands into a cube, perhaps in order of frequency. It is read into memory if it is small and ``load``."""
    if grid is not None and not 0 <= grid < len(bands):
        raise about(
            ValueError(f"grid must be the index of a band, 0 to {len(bands) - 1}, not {grid}."),
            "grid",
        )
    if grid is not None and bands[0].order:
        warn("grid does not apply to HEALPix maps, which must share their pixels.", "grid")
    base = None if grid is None else bands[grid]
    if sort and all(band.hertz is not None for band in bands):
        bands = sorted(bands, key=lambda band: band.hertz)
    facts = {
        "frequency": [band.hertz is not None for band in bands],
        "beam": [band.beam is not None for band in bands],
        "unit": [band.brightness.unit is not None for band in bands],
    }
    lacks = {
        what: bands[known.index(False)].lack(what)
        for what, known in facts.items()
        if not all(known)
    }
    for what in ("frequency", "unit"):
        if what in lacks and any(facts[what]):
            raise about(ValueError(lacks[what]), *REMEDIES[what])
    meta = {"bands": [summarise(band) for band in bands]}
    brightness, factors = _common_unit(bands)
    cube = (
        _on_sphere(bands, factors, load)
        if bands[0].order
        else _on_grid(bands, factors, brightness, base, load)
    )
    cube.meta = meta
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


def summarise(band: Band) -> dict[str, str]:
    """Describe a band as it was read, for people."""
    values = {
        "unit": str(band.brightness),
        "frequency": band.hertz and f"{band.hertz / 1e9:.6g} GHz",
        "beam": None,
    }
    if band.beam is not None:
        major, minor, angle = band.beam.axes
        scale, name = (3600, "arcsec") if band.beam.on_sky else (1, "pixels")
        kind = "image, about " if isinstance(band.beam, ImageBeam) else ""
        values["beam"] = (
            f"{kind}{major * scale:.4g} x {minor * scale:.4g} {name}, PA {angle:.1f} deg"
        )
    summary = {"name": band.name, "grid": " x ".join(map(str, band.data.shape[::-1])) + " pixels"}
    if band.order:
        summary["grid"] += f", HEALPix {band.order}, {band.frame.name}"
    elif band.wcs is not None:
        summary["grid"] += (
            f" of {3600 * np.sqrt(regrid.pixel_area(band)):.4g} arcsec, {', '.join(band.wcs.wcs.ctype)}"
        )
    for what, value in values.items():
        summary[what] = (
            f"{value} (from {band.origins.get(what, 'the data')})"
            if value
            else f"unknown. {band.lack(what)}"
        )
    if band.beam is not None and band.beam_fixed_in is not None:
        summary["beam"] += (
            ", fixed in pixels" if band.beam_fixed_in == "pixels" else ", fixed on the sky"
        )
    if band.stokes is not None:
        summary["stokes"] = band.stokes
    if band.stokes in ("Q", "U") and band.polarization_convention is not None:
        summary["stokes"] += f", {band.polarization_convention} convention"
    if band.bandpass is not None:
        summary["bandpass"] = (
            f"{band.bandpass.name}, centred on {band.bandpass.centre / 1e9:.4g} GHz"
        )
    if band.transfer is not None:
        summary["transfer"] = band.transfer.name
    summary["noise"] = band.origins.get("noise", "not stated")
    summary |= {"mask": band.origins["mask"]} if "mask" in band.origins else {}
    if band.left_out:
        summary["left out"] = band.left_out
    return {key: text.replace("(from given", "(given") for key, text in summary.items()}


def _common_unit(bands: list[Band]) -> tuple[Brightness, list[float]]:
    """Return the first band's unit if all are of its kind, else Jy/beam, with the factor for each band."""
    first = bands[0].brightness
    if first.unit is None:
        return first, [1.0] * len(bands)
    if all(
        band.brightness.kind == first.kind and first.unit.is_equivalent(band.brightness.unit)
        for band in bands
    ):
        return first, [1 / first.unit.to(band.brightness.unit) for band in bands]
    factors = []
    for band in bands:
        steradians = pixels = np.nan
        if band.brightness.kind != "beam":
            if band.psf_map is not None:
                raise band.psf_map.error(
                    f"gives {band.name} no one beam with which to convert it to Jy/beam, and the "
                    "bands' units differ. Bring the maps to one unit first"
                )
            if band.beam is None:
                message = f"The bands' units differ, and converting them needs each beam. {band.lack('beam')}"
                raise about(ValueError(message), *REMEDIES["beam"])
            jacobian = np.eye(2) if band.order else regrid.jacobian_of(band)
            steradians = band.beam.in_degrees(jacobian).area * STERADIANS_PER_SQUARE_DEGREE
            pixels = (
                steradians * band.data.shape[0] / (4 * np.pi)
                if band.order
                else band.beam.in_pixels(jacobian).area
            )
        try:
            hertz = None if band.hertz is None else np.array([band.hertz])
            factors.append(
                band.brightness.jansky(hertz, np.array([steradians]), np.array([pixels])).item()
            )
        except UnknownUnitError as error:
            raise ValueError(
                f"The bands' units differ, and {band.name} cannot be converted: {error}."
            ) from None
    return Brightness.parse("Jy/beam"), factors


def _on_sphere(bands: list[Band], factors: list[float], load: bool) -> HealpixCube:
    first = bands[0]
    for band in bands:
        if band.data.shape != first.data.shape or not band.frame.is_equivalent_frame(first.frame):
            raise ValueError(
                f"{band.name} and {first.name} differ in Nside or frame. Bring them to one first."
            )

    def stack(maps: list[Plane]) -> np.ndarray:
        each = zip(bands, maps, factors, strict=True)
        whole = planes.SphereStack(
            [in_order(planes.scaled(plane, f), band.order, first.order) for band, plane, f in each]
        )
        return to_dask(whole) if _is_large(whole) or not load else whole[:, :]

    sigma = (
        stack([band.sigma for band in bands])
        if all(band.sigma is not None for band in bands)
        else None
    )
    return HealpixCube(
        stack([band.data for band in bands]),
        frame=first.frame,
        order=str(first.order),
        uncertainty=sigma,
    )


def _on_grid(
    bands: list[Band], factors: list[float], brightness: Brightness, base: Band | None, load: bool
) -> BandCube:
    wcs, shape = (
        next((band.wcs for band in bands if band.wcs is not None), None),
        bands[0].data.shape,
    )
    reference = next((band for band in bands if band.wcs is not None), bands[0])
    data = [planes.scaled(band.data, factor) for band, factor in zip(bands, factors, strict=True)]
    sigma = [
        planes.scaled(_noise_map(band), factor) for band, factor in zip(bands, factors, strict=True)
    ]
    if not all(regrid.same_grid(reference, band) for band in bands):
        if any(band.wcs is None for band in bands):
            sizes = ", ".join(f"{band.name} is {band.data.shape}" for band in bands)
            raise ValueError(
                f"The bands differ in shape ({sizes}), and need a sky WCS each to be put on one grid."
            )
        wcs, shape = regrid.common_grid(bands, base)
        target = regrid.pixel_area(Band("the common grid", np.broadcast_to(0, shape), wcs))
        for index, band in enumerate(bands):
            assert band.wcs is not None
            ratio = target / regrid.pixel_area(band)
            if brightness.kind in ("other", "flux") and not np.isclose(ratio, 1, rtol=5e-3):
                raise about(
                    ValueError(
                        f"{band.name} must be resampled to other pixels, and its unit ('{brightness}') does not say "
                        "whether its values are per pixel. Give unit, such as 'Jy/beam' or 'Jy/pixel'."
                    ),
                    "unit",
                )
            factor = ratio if brightness.kind == "pixel" else 1.0
            data[index] = planes.scaled(regrid.Regridded(data[index], band.wcs, wcs, shape), factor)
            # Smaller pixels share their noise, so each counts for less: this keeps the noise of a beam's sum.
            noise = regrid.Regridded(sigma[index], band.wcs, wcs, shape, companion=True)
            sigma[index] = planes.scaled(noise, factor / np.sqrt(ratio))
            band.transfer = regrid.transfer_on(band, wcs, shape)
            band.beam = _beam_to_use(band)
            band.beam, band.beam_fixed_in = regrid.beam_on(band, wcs), "sky"
    stack = planes.Stack(data)
    lazy = _is_large(stack) or any(is_dask(b.data) for b in bands)
    wrap = to_dask if lazy or not load else lambda maps: maps[:]
    stated = any(band.sigma is not None for band in bands)
    return BandCube(wrap(stack), wcs=wcs, uncertainty=wrap(planes.Stack(sigma)) if stated else None)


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

    whole, grid = values[:], HEALPix(round((values.shape[0] / 12) ** 0.5))
    convert, out = (
        grid.ring_to_nested if wanted == "ring" else grid.nested_to_ring,
        np.empty_like(whole),
    )
    for part in spans(len(whole), 2**20):
        out[part] = whole[convert(np.arange(part.start, part.stop))]
    return out
