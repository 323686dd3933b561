"""What each column means: a description for people, and a UCD for the Virtual Observatory."""

from typing import NamedTuple


class Meaning(NamedTuple):
    """The meaning of one column."""

    description: str
    ucd: str


_MEANINGS = {
    "id": Meaning("Row number, from 1", "meta.record"),
    "name": Meaning("Name", "meta.id;meta.main"),
    "x_centroid": Meaning("Position along x, in pixels from 0", "pos.cartesian.x;instr.det"),
    "y_centroid": Meaning("Position along y, in pixels from 0", "pos.cartesian.y;instr.det"),
    "x_err": Meaning("Error of x_centroid, 1 sigma", "stat.error;pos.cartesian.x"),
    "y_err": Meaning("Error of y_centroid, 1 sigma", "stat.error;pos.cartesian.y"),
    "sky_centroid": Meaning("Position on the sky", "pos"),
    "sky_err": Meaning("Error of the position along one axis, 1 sigma", "stat.error;pos"),
    "ra": Meaning("Right ascension", "pos.eq.ra;meta.main"),
    "dec": Meaning("Declination", "pos.eq.dec;meta.main"),
    "glon": Meaning("Galactic longitude", "pos.galactic.lon;meta.main"),
    "glat": Meaning("Galactic latitude", "pos.galactic.lat;meta.main"),
    "lon": Meaning("Ecliptic longitude", "pos.ecliptic.lon;meta.main"),
    "lat": Meaning("Ecliptic latitude", "pos.ecliptic.lat;meta.main"),
    "a": Meaning("Amplitude: each band peaks at a times the assumed spectrum", "stat.fit.param"),
    "significance": Meaning("Amplitude over the noise, in sigma", "stat.snr"),
    "band_amplitude": Meaning(
        "Peak in each band, in the unit of the maps", "phot.flux.density.sb;stat.max"
    ),
    "band_flux": Meaning(
        "Peak in each band, as the flux density of a point source", "phot.flux.density;stat.max"
    ),
    "spectral_index": Meaning(
        "Power of frequency that fits the total flux densities", "spect.index"
    ),
    "false_probability": Meaning(
        "Chance that a noise peak reaches this significance", "stat.probability"
    ),
    "n_bands": Meaning("Number of bands used", "meta.number"),
    "flags": Meaning("Sum of the bits of SourceFlags; 0 is clean", "meta.code.qual"),
    "best_spectrum": Meaning(
        "Spectrum of the bank that suits it, or any if the bands cannot tell", "meta.code.class"
    ),
    "a_spectrum": Meaning("Spectrum that a refers to", "meta.code"),
    "finder": Meaning("Finder whose measurements fill the row", "meta.code"),
    "finders": Meaning("Finders that detected it", "meta.code"),
    "source_class": Meaning("point, sz_or_cmb or ambiguous", "src.class"),
    "band_total_amplitude": Meaning(
        "Peak of a point source of the same total flux", "phot.flux.density.sb"
    ),
    "band_total_flux": Meaning("Total flux density in each band", "phot.flux.density"),
    "size_major": Meaning("Own FWHM along the major axis; 0 if unresolved", "phys.angSize"),
    "size_minor": Meaning("Own FWHM along the minor axis; 0 if unresolved", "phys.angSize"),
    "size_angle": Meaning(
        "Angle of the major axis: north through east, or from +x without a WCS", "pos.posAng"
    ),
    "group_id": Meaning("Shared by rows that were fitted together", "meta.id.parent"),
    "band_correction_index": Meaning(
        "Spectral index for which each band's flux is colour-corrected", "spect.index"
    ),
    "source_id": Meaning("Shared by components whose outlines overlap", "meta.id.assoc"),
    "band_source_flux_err": Meaning(
        "Error of the summed band_total_flux of the rows with this source_id, 1 sigma",
        "stat.error;phot.flux.density",
    ),
    "band_source_amplitude_err": Meaning(
        "Error of the summed band_total_amplitude of the rows with this source_id, 1 sigma",
        "stat.error;phot.flux.density.sb",
    ),
    "n_components": Meaning("Number of components summed in this row", "meta.number"),
    "y0": Meaning("Central Compton y", "stat.fit.param"),
    "theta500": Meaning("Angular radius at 500 times the critical density", "phys.angSize"),
    "y500": Meaning("Compton y integrated within theta500", "phot.flux"),
    "fixed_y0": Meaning("Central Compton y, for theta500 = 2.4 arcmin", "stat.fit.param"),
    "fixed_significance": Meaning("Significance, for theta500 = 2.4 arcmin", "stat.snr"),
    "band_deboosted_flux": Meaning(
        "Total flux density in each band, corrected for flux boosting", "phot.flux.density"
    ),
    "band_q_flux": Meaning(
        "Stokes Q flux density, IAU convention", "phot.flux.density;phys.polarization.stokes.Q"
    ),
    "band_u_flux": Meaning(
        "Stokes U flux density, IAU convention", "phot.flux.density;phys.polarization.stokes.U"
    ),
    "band_polarized_flux": Meaning(
        "Linearly polarised flux density, debiased", "phot.flux.density;phys.polarization.linear"
    ),
    "band_polarized_limit": Meaning(
        "Upper limit on the polarised flux density, at 95 per cent confidence",
        "phot.flux.density;phys.polarization.linear;stat.max",
    ),
    "band_polarization_angle": Meaning(
        "Angle of the electric vector, north through east in the frame of the positions",
        "pos.posAng;phys.polarization.linear",
    ),
}


def meaning_of(name: str) -> Meaning | None:
    """Return the meaning of one of a catalogue's columns; None for any other."""
    if name in _MEANINGS:
        return _MEANINGS[name]
    if name.startswith("significance_"):
        finder = name.removeprefix("significance_")
        return Meaning(f"Significance for the finder {finder}", "stat.snr")
    measured = name.removesuffix("_err")
    if measured in _MEANINGS:
        return Meaning(f"Error of {measured}, 1 sigma", f"stat.error;{_MEANINGS[measured].ucd}")
    return None
