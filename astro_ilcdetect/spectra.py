"""Spectra of sources and of the components to null.

A model gives flux density against frequency. A finder converts it to the data's unit.

Examples
--------
>>> import astropy.units as u
>>> from astro_ilcdetect import spectra
>>> spectra.PowerLaw(-1).evaluate([100, 200] * u.GHz, "Jy/beam")
array([1. , 0.5])
>>> spectra.parse("cmb").evaluate([100, 200] * u.GHz, "uK_CMB")
array([1., 1.])
"""

from .physics.spectra import CMB, Greybody, PowerLaw, Spectrum, Tabulated, ThermalSZ, parse

__all__ = ["CMB", "Greybody", "PowerLaw", "Spectrum", "Tabulated", "ThermalSZ", "parse"]
