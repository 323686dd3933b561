"""Seeded skies with known sources. Each function returns a cube, and a table of the truth.

Examples
--------
>>> import astro_ilcdetect as ilc
>>> cube, truth = ilc.simulate.sky(seed=1, n_sources=5)
>>> cube.data.shape, len(truth)
((7, 300, 300), 5)
"""

from .paper import paper_sky, sky
from .surveys import cirrus_sky, confused_sky, millimetre_sky, radio_sky

__all__ = ["cirrus_sky", "confused_sky", "millimetre_sky", "paper_sky", "radio_sky", "sky"]
