"""From files to bands, with what the caller says put over what the headers say."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.bad_pixels import MapScan
from ..data.calibration import parse_bandpasses, parse_calibration_error, parse_reference_index
from ..data.cube import BandCube
from ..data.description import REMEDIES, HealpixGrid
from ..data.hdus import is_file, is_path, one_each
from ..data.psf_maps import parse_psf_maps, typical_beam
from ..data.screening import screen_band, warn_of_polarized_intensity, where_measured
from ..data.transfers import parse_transfers
from ..exceptions import about, warn
from ..physics.bandpass import REFERENCE_INDEX
from ..physics.beams import PIXEL_VARIANCE, Beam
from ..physics.geometry import frame_of, parse_frame, projection
from ..physics.units import Brightness, to_hertz
from . import planes
from .assembly import assemble
from .axes import STOKES, Selection
from .band import Band
from .beam_files import given_beams
from .companions import give_mask, give_noise
from .fitsfile import read_file
from .regrid import jacobian_of

_TINY_BEAM = 1e-3  # of the widest: no survey's bands differ so much, and CASA writes a millionth of an arcsecond


def read_bands(
    paths: Any,
    *,
    frequencies: Any = None,
    fwhm: Any = None,
    psf: Any = None,
    psf_unit: Any = None,
    unit: Any = None,
    errors: Any = None,
    error_type: str = "std",
    primary_beam: Any = None,
    mask: Any = None,
    hdu: Any = None,
    stokes: str | None = None,
    third_axis: str | None = None,
    beam_fixed_in: str | None = None,
    grid: int | None = None,
    sort: bool = True,
    frame: Any = None,
    order: str | None = None,
    field: int | str = 0,
    pixel_window: bool | None = None,
    transfer: Any = None,
    psf_map: Any = None,
    bandpass: Any = None,
    reference_index: float = REFERENCE_INDEX,
    calibration_error: Any = None,
    keep_pixels: bool = False,
) -> BandCube:
    """Read FITS images or HEALPix maps as one cube, on one grid and in one unit.

    Whatever is given here wins over the headers. Give one value for all bands, or one each in the order of
    ``paths``. What neither gives is left unknown, until something needs it.

    Parameters
    ----------
    paths : str, os.PathLike or sequence
        One file or several, each with one band or more. HDUs and HDULists will do too.
    frequencies : astropy.units.Quantity, optional
        Frequencies or wavelengths.
    fwhm : float, astropy.units.Quantity or sequence, optional
        The beams' widths: angles, or each file's own pixels.
    psf : optional
        As for a finder; or files that hold a PSF image, a CASA ``BEAMS`` table, a radial profile or a B_ell.
    psf_unit : str or astropy.units.Unit, optional
        The unit of the radii in a profile file whose header names none; ``"ell"`` for a B_ell.
    unit : str, astropy.units.Unit or sequence, optional
        The unit that the pixel values are in, such as ``"Jy/beam"`` or ``"uK_CMB"``.
    errors : optional
        Files, arrays or numbers that give the noise. False ignores the files' own error extensions.
    error_type : {"std", "var", "ivar", "weight"}, optional
        What ``errors`` holds. A weight is an inverse variance of unknown scale.
    primary_beam : optional
        Files or arrays with the response that the maps have been divided by. It gives the noise's shape.
    mask : optional
        Files or arrays. In a file, pixels that are zero or blank are ignored, as in WMAP's and Planck's masks. In
        an array, True means ignore. Files for these three that are on another grid or frame are resampled.
    hdu : int, str or sequence, optional
        The extension to read from each file; or, from one file, several.
    stokes : str, optional
        The polarisation to read. By default, I.
    third_axis : {"bands", "stokes"}, optional
        What three planes along an unlabelled axis are. It is needed only if the header, ``stokes`` and the number
        of ``frequencies`` or beams do not show it.
    beam_fixed_in : {"sky", "pixels"}, optional
        Where the beam keeps its shape across a wide image. By default, in pixels for a header's beam in a SIN or
        NCP image, as an imager restores it; otherwise on the sky.
    grid : int, optional
        Use the pixels and field of this band, counted from 0 in the order given. By default, bands on different
        grids go onto the finest, widened to hold them all.
    sort : bool, optional
        Whether to order the bands by frequency, if it is known.
    frame, order : str, optional
        For HEALPix: the sky frame, such as ``"galactic"``, and ``"ring"`` or ``"nested"``.
    field : int or str, optional
        For HEALPix: the column to read.
    pixel_window : bool, optional
        Whether to widen the beams by the pixel. By default only a HEALPix header's beam is widened; any other is
        taken to be that of the map as stored.
    transfer : callable, str, os.PathLike or sequence, optional
        The map-maker's response, as for `BandCube`. Its multipoles are along each file's own
        pixel axes.
    psf_map : str, os.PathLike or sequence, optional
        A beam that varies across the field, as for `BandCube`. It replaces the header's beam.
    bandpass, reference_index, calibration_error : optional
        Each band's response against frequency, the spectral index for which maps in Jy are
        calibrated, and each band's fractional calibration error, all as for `BandCube`.
    keep_pixels : bool, optional
        Whether to take every finite pixel as data. By default each map is read through once, and
        constant padding and spikes that are far sharper than any beam become NaN.

    Returns
    -------
    BandCube
        A `HealpixCube` for HEALPix files. Large images stay on disk, as a dask array. ``meta["bands"]`` says what
        was understood of each band, and from where.
    """
    facts = {
        "frequencies": frequencies,
        "fwhm": fwhm,
        "psf": psf,
        "psf_unit": psf_unit,
        "unit": unit,
    }
    noise = {"errors": errors, "error_type": error_type, "primary_beam": primary_beam, "mask": mask}
    sphere = {"frame": frame, "order": order, "field": field, "pixel_window": pixel_window}
    bands = list_bands(
        paths,
        hdu=hdu,
        stokes=stokes,
        third_axis=third_axis,
        beam_fixed_in=beam_fixed_in,
        transfer=transfer,
        psf_map=psf_map,
        bandpass=bandpass,
        reference_index=reference_index,
        calibration_error=calibration_error,
        keep_pixels=keep_pixels,
        **facts,
        **noise,
        **sphere,
    )
    return assemble(bands, grid, sort=sort)


def list_bands(paths: Any, **given: Any) -> list[Band]:
    """List the files' bands, with what the arguments of `read_bands` say of them."""
    hdu = given["hdu"]
    sources = [paths] if is_file(paths) else list(paths)
    if not sources or not all(map(is_file, sources)):
        raise TypeError("paths must be one or more names of FITS files. Wrap arrays in a BandCube.")
    if len(sources) == 1 and isinstance(hdu, list | tuple):
        sources *= len(hdu)
    elif (
        len({Path(source).resolve() for source in sources if is_path(source)})
        < sum(map(is_path, sources))
        and hdu is None
    ):
        raise ValueError("A file is listed twice. Give each band once.")
    hdus, beams = (
        one_each(hdu, len(sources), "hdu"),
        given_beams(given["fwhm"], given["psf"], given["psf_unit"]),
    )
    wanted = _selection(given, len(sources), beams)
    bands = [
        band
        for source, one in zip(sources, hdus, strict=True)
        for band in read_file(source, one, wanted)
    ]
    spherical = [band.order is not None for band in bands]
    if any(spherical) and not all(spherical):
        raise ValueError(
            "HEALPix maps and flat images cannot be mixed. Project the HEALPix ones with reproject first."
        )

    if given["psf_map"] is not None and (
        given["pixel_window"] or given["beam_fixed_in"] == "pixels"
    ):
        message = (
            "A psf_map gives the beams on the sky, as the map shows them. Leave out pixel_window "
            "and beam_fixed_in."
        )
        raise about(ValueError(message), "psf_map")

    _give_facts(bands, given["frequencies"], given["unit"], beams)
    _give_calibration(bands, given)
    if all(spherical):
        _give_sphere(bands, given["frame"], given["order"])
    else:
        _refuse_healpix_options(bands, given)
    blank_flagged(bands)
    settle_beams(bands, given["beam_fixed_in"])
    if given["psf_map"] is not None:
        _give_psf_maps(bands, given["psf_map"])
    if given["transfer"] is not None:
        transfers = parse_transfers(given["transfer"], [band.grid for band in bands])
        for band, transfer in zip(bands, transfers, strict=True):
            band.transfer = transfer
    give_noise(bands, given["errors"], given["error_type"], given["primary_beam"], wanted.stokes)
    if given["mask"] is not None:
        give_mask(bands, given["mask"], wanted.stokes)
    if polarized := [band.name for band in bands if band.stokes == "P"]:
        warn_of_polarized_intensity(f"{polarized[0]} is")
    for band in bands:
        if not given["keep_pixels"]:
            _blank_bad_pixels(band)
        if given["pixel_window"] or (given["pixel_window"] is None and _lacks_pixel_window(band)):
            _add_pixel_window(band)
    return bands


def _selection(given: dict[str, Any], n_files: int, beams: tuple[Beam, ...] | None) -> Selection:
    """Gather what is wanted of each file. How many frequencies or beams are given may show what its planes are."""
    stokes, third_axis = (given["stokes"] or "I").upper(), given["third_axis"]
    if stokes not in STOKES:
        raise about(
            ValueError(f"stokes must be one of {', '.join(STOKES)}, not {given['stokes']!r}."),
            "stokes",
        )
    if third_axis not in (None, "bands", "stokes"):
        raise about(
            ValueError(f"third_axis must be 'bands' or 'stokes', not {third_axis!r}."), "third_axis"
        )
    n_frequencies = 0 if given["frequencies"] is None else len(to_hertz(given["frequencies"]))
    if max(n_frequencies, len(beams or ())) > n_files:
        third_axis = third_axis or "bands"
    elif n_frequencies == n_files or given["stokes"] is not None:
        third_axis = third_axis or "stokes"
    return Selection(stokes, given["field"], third_axis)


def _refuse_healpix_options(bands: list[Band], given: dict[str, Any]) -> None:
    frame = given["frame"]
    if frame is not None and any(
        b.wcs is None or frame_of(b.wcs).name != parse_frame(frame).name for b in bands
    ):
        message = "frame is for HEALPix maps; an image's own WCS sets its frame. Leave frame out."
        raise about(ValueError(message), "frame")
    for name in ("order", "field"):
        if given[name]:
            warn(f"{name} is not used: it is for HEALPix maps, and these are flat images.", name)


def _blank_bad_pixels(band: Band) -> None:
    measured = band.data
    if band.sigma is not None and band.sigma.shape == band.data.shape:
        measured = planes.Derived(where_measured, band.data, band.sigma)
    scan = MapScan(partial(planes.read_span, measured), band.data.shape)
    bad = screen_band(scan, band.name, band.stokes)
    band.left_out = str(bad)
    if bad:
        band.data = planes.Cleaned(band.data, bad)


def _lacks_pixel_window(band: Band) -> bool:
    """Say whether a beam is a HEALPix header's, which by custom is that of the instrument alone."""
    if band.order is None or band.beam is None or band.psf_map is not None:
        return False
    return band.origins["beam"] != "given" and "pixel window" not in band.origins["beam"]


def _add_pixel_window(band: Band) -> None:
    """Widen a band's beam by its pixel, which lowers a source's peak and keeps its flux."""
    if band.beam is None:
        message = f"pixel_window needs the beam. {band.lack('beam')}"
        raise about(ValueError(message), *REMEDIES["beam"])
    instrument = band.beam
    grid = band.grid
    if isinstance(grid, HealpixGrid):
        band.beam = instrument.blurred(PIXEL_VARIANCE * grid.pixel_size**2)
    else:
        band.beam = instrument.with_pixel_window()
    band.origins["beam"] += " + pixel window"
    if band.brightness.kind == "beam":  # the values were per beam of the instrument alone
        widening = (
            band.beam.in_pixels(grid.jacobian).area / instrument.in_pixels(grid.jacobian).area
        )
        band.data = planes.scaled(band.data, widening)
        band.sigma = None if band.sigma is None else planes.scaled(band.sigma, widening)


def blank_flagged(bands: list[Band]) -> None:
    """Blank the channels whose beam is null or tiny, which is how imagers mark those with no data.

    They keep their place, so that the others keep their numbers, and borrow a beam, which nothing is measured with.
    """
    widths = [band.beam.axes[0] for band in bands if band.beam is not None and band.beam.on_sky]
    for band in bands:
        band.flagged |= (
            band.beam is not None
            and band.beam.on_sky
            and band.beam.axes[0] < _TINY_BEAM * max(widths)
        )
    live = next((band for band in bands if band.beam is not None and not band.flagged), None)
    for band in bands:
        if band.flagged and live is not None:
            warn(f"{band.name} has a null beam, as a flagged channel does, and is left out.")
            band.data, band.beam = np.broadcast_to(np.float32(np.nan), band.data.shape), live.beam
            band.origins["beam"] = f"{live.name}: its own is null, and it is left out"
            band.lacks.pop("beam", None)


def settle_beams(bands: list[Band], chosen: str | None = None) -> None:
    """Decide whether each beam keeps its shape on the sky, as a telescope's does, or in pixels, as a restored one."""
    if chosen not in (None, "sky", "pixels"):
        raise about(
            ValueError(f"beam_fixed_in must be 'sky' or 'pixels', not {chosen!r}."), "beam_fixed_in"
        )
    if chosen and any(band.wcs is None for band in bands):
        warn("beam_fixed_in is not used: it is for flat images with a sky WCS.", "beam_fixed_in")
    for band in bands:
        if band.wcs is None or band.beam is None:
            band.beam_fixed_in = None
            continue
        from_imager = projection(band.wcs) in ("SIN", "NCP") and not band.origins[
            "beam"
        ].startswith("given")
        band.beam_fixed_in = chosen or band.beam_fixed_in or ("pixels" if from_imager else "sky")
        if chosen == "sky":
            band.beam = band.beam.in_degrees(jacobian_of(band))
        elif not band.beam.on_sky:
            band.beam_fixed_in = None


def _give_psf_maps(bands: list[Band], given: Any) -> None:
    for band, psf_map in zip(bands, parse_psf_maps(given, len(bands)), strict=True):
        if psf_map is not None:
            band.psf_map = psf_map
            band.beam = typical_beam(psf_map, band.grid, band.data, band.beam)
            band.beam_fixed_in = None
            band.given("beam")
            band.origins["beam"] = f"the median of the PSF map {psf_map.name}"


def _give_facts(
    bands: list[Band], frequencies: Any, unit: Any, beams: tuple[Beam, ...] | None
) -> None:
    if frequencies is not None and len(hertz := to_hertz(frequencies)) != len(bands):
        raise about(
            ValueError(
                f"frequencies has {len(hertz)} entries for {len(bands)} bands. Give one for each band."
            ),
            "frequencies",
        )
    units, each_beam = (
        one_each(unit, len(bands), "unit"),
        one_each(beams, len(bands), "fwhm or psf"),
    )
    for index, band in enumerate(bands):
        if frequencies is not None:
            band.hertz = float(hertz[index])
            band.given("frequency")
        if units[index] is not None:
            band.brightness = Brightness.parse(units[index])
            band.given("unit")
            band.convert_noise()
        if each_beam[index] is not None:
            band.beam, band.flagged, band.beam_fixed_in = each_beam[index], False, None
            band.given("beam")


def _give_calibration(bands: list[Band], given: dict[str, Any]) -> None:
    index = parse_reference_index(given["reference_index"])
    if given["bandpass"] is not None:
        bandpasses = parse_bandpasses(given["bandpass"], [band.hertz for band in bands])
        for band, bandpass in zip(bands, bandpasses, strict=True):
            band.brightness = band.brightness.with_bandpasses([bandpass], index)
    elif index != REFERENCE_INDEX:
        warn("reference_index is not used: it applies only with a bandpass.", "reference_index")
    if given["calibration_error"] is not None:
        errors = parse_calibration_error(given["calibration_error"], len(bands))
        for band, error in zip(bands, errors.tolist(), strict=True):
            band.calibration_error = error


def _give_sphere(bands: list[Band], frame: Any, order: str | None) -> None:
    for band in bands:
        band.order = (order or band.order or "").lower()
        if band.order not in ("ring", "nested"):
            message = (
                f"{band.name} does not say how its pixels are ordered. Give order: 'ring' or "
                "'nested'."
            )
            raise about(ValueError(message), "order")
        if frame is None and band.frame is None:
            message = f"{band.name} has no COORDSYS. Give frame, such as 'galactic' or 'icrs'."
            raise about(ValueError(message), "frame")
        band.frame = parse_frame(band.frame if frame is None else frame)
