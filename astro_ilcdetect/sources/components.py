"""Models of stamps, as records. Each has a few slots, and a slot may hold a *component*: a point or a Gaussian."""

from functools import cache

import numpy as np

#: The columns of a component's parameters. Positions count from the stamp's centre. There is a total for each plane.
POSITION, SHAPE, TOTALS = slice(0, 2), slice(2, 5), slice(5, None)
#: Components in one stamp. Each one added doubles the cost of choosing a model.
LARGEST_GROUP = 4


@cache  # arrays that share one description are joined far faster
def _model_record(n_slots: int, n_parameters: int) -> np.dtype:
    fields = [
        ("stamp", int),
        ("parameters", float, (n_slots, n_parameters)),  # zero in an empty slot
        # The next four are known once it has been fitted.
        ("chi2", float),  # where the noise's level is 1
        (
            "level",
            float,
        ),  # the map's, unless what the fit leaves, filtered for its model, shows more
        ("unit", float),  # the change of χ² that noise gives one parameter of a shape, on average
        ("shape_covariance", float, (n_slots, 3, 3)),  # only if it could be chosen
        ("present", bool, (n_slots,)),
        ("has_shape", bool, (n_slots,)),
    ]
    return np.dtype(fields, align=True)


def new_models(
    parameters: np.ndarray, present: np.ndarray, has_shape: np.ndarray | bool
) -> np.ndarray:
    """Return a model for each stamp in turn, given (stamp, slot, parameter), and which slots hold what."""
    models = np.zeros(len(parameters), _model_record(*parameters.shape[1:]))
    models["stamp"] = np.arange(len(models))
    models["parameters"] = np.where(present[..., None], parameters, 0.0)
    models["present"], models["has_shape"] = present, present & has_shape
    return models


def free_parameters(models: np.ndarray) -> np.ndarray:
    """Say which of (model, slot, parameter) are to be fitted."""
    free = np.repeat(models["present"][..., None], models["parameters"].shape[2], axis=2)
    free[..., SHAPE] = models["has_shape"][..., None]
    return free


def brightness(parameters: np.ndarray) -> np.ndarray:
    """Return one number for the totals of each of some components."""
    return np.linalg.norm(parameters[..., TOTALS], axis=-1)


def by_plane(parameters: np.ndarray) -> np.ndarray:
    """Turn (source, parameter) into (source, plane, 6): x, y, xx, xy, yy and the total, as planes are drawn."""
    totals = parameters[:, TOTALS, None]
    shared = np.repeat(parameters[:, None, : TOTALS.start], totals.shape[1], axis=1)
    return np.concatenate([shared, totals], axis=2)


def one_for_each_plane(planes: np.ndarray) -> np.ndarray:
    """Turn (..., plane, 6) into the parameters of as many components, each of which lights only its own plane."""
    return np.concatenate(
        [planes[..., : TOTALS.start], planes[..., TOTALS] * np.eye(planes.shape[-2])], axis=-1
    )
