"""From a list of sources to a survey: depth, completeness, purity, counts, polarisation."""
