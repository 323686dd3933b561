"""Tests of what the search should do and does not. They still run, and their checks stand.

docs/measurements.rst says what each means for a user.
"""

_TOO_SMALL = "the map is too small to show its own noise"

KNOWN_MISSES = {
    "test_a_source_that_fills_a_small_image[*mmilc-15]": _TOO_SMALL,
    "test_a_source_that_fills_a_small_image[np-milc-15]": _TOO_SMALL,
    "test_a_source_that_fills_a_small_image[adaptive-nulled-15]": _TOO_SMALL,
    "test_a_source_that_fills_a_small_image[adaptive-bank-24]": _TOO_SMALL,
    "test_no_ring_at_the_rim_of_an_alma_image[finder1-True]": "the third source has only 4.5 sigma",
    "test_stripes_of_any_direction_cost_little[35]": "errors are a twentieth too small",
}
