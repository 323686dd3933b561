"""What a source looks like: its profile, and the PSF that it is seen through."""
