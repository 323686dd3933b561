"""The private compiled kernels, which take and return arrays and know nothing of finders."""
