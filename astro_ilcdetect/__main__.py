"""Runs the command line for ``python -m astro_ilcdetect``."""

from .cli import main

if __name__ == "__main__":
    main()
