"""The checks that a referee would ask for. Each has a figure, and a verdict drawn from the data."""

from ..evidence import Evidence
from .beam import check_beam
from .counts import check_counts
from .depth import check_depth
from .false_rows import check_false_rows
from .noise import check_noise
from .residual import check_residual
from .verdict import Check


def run_checks(run: Evidence) -> list[Check]:
    """Make every check, in the order in which the page shows them."""
    checks = check_noise, check_false_rows, check_beam, check_depth, check_counts, check_residual
    return [check(run) for check in checks]
