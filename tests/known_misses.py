"""Tests of what the search should do and does not. They still run, and their checks stand.

docs/measurements.rst says what each means for a user.
"""

KNOWN_MISSES = {
    "test_a_source_that_fills_a_small_image[*-15]": "the map is too small to show its own noise",
    "test_a_source_that_fills_a_small_image[*-24]": "the map is too small to show its own noise",
    "test_a_bright_source_with_a_wrong_beam_*[100000.0-1.08-*]": "its misfit hides a neighbour",
    "test_an_airy_beam_widens_the_errors_*": "the spectral index is over four errors out",
    "test_a_filament_is_never_a_chain_of_clean_points": "a piece of it is listed as a point",
    "test_the_ska_challenge_has_few_unmatched_rows": "2.1 % of rows match nothing",
    "test_deeper_than_the_multifilter_on_cirrus": "it is not that much deeper",
    "test_sources_are_told_from_haloes": "the few haloes that are listed are called ambiguous",
    "test_no_ring_at_the_rim_of_an_alma_image[finder0-False]": "two faint rows lie near the rim",
    "test_false_rows_are_as_rare_as_predicted[*-primary beam]": "there are only 0.6 as many",
    "test_sources_do_not_inflate_the_noise[adaptive]": "errors are a fifth too large in a crowd",
    "test_stripes_of_any_direction_cost_little[35]": "errors are an eighth too small",
    "test_the_null_holds_however_bright_the_component_is": "it leaks a little over the limit",
    "test_noise_is_even_and_true_where_the_widest_band_*": "the error map varies by over 4 %",
}
