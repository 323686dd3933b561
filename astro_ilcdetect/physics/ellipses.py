"""The arithmetic of elliptical Gaussians.

A *shape* is a Gaussian's covariance matrix, packed as (xx, xy, yy). Shapes add under convolution.
"""

import numpy as np


def as_matrix(shape: np.ndarray) -> np.ndarray:
    """Unpack (..., 3) shapes into (..., 2, 2) covariance matrices."""
    return np.asarray(shape)[..., [[0, 1], [1, 2]]]


def as_shape(matrix: np.ndarray) -> np.ndarray:
    """Pack (..., 2, 2) covariance matrices into (..., 3) shapes."""
    return np.stack([matrix[..., 0, 0], matrix[..., 0, 1], matrix[..., 1, 1]], axis=-1)


def shape_transform(jacobians: np.ndarray) -> np.ndarray:
    """Return the linear maps that carry shapes into other coordinates.

    Where an offset d becomes J d, a covariance C becomes J C Jᵀ. Given (n, 2, 2) matrices J, this
    returns the (n, 3, 3) matrices that do the same to packed shapes, and so to their errors too.
    """
    unit_shapes = as_matrix(np.eye(3))
    jacobians = jacobians[:, None]
    transformed = as_shape(jacobians @ unit_shapes @ jacobians.swapaxes(2, 3))
    return transformed.swapaxes(1, 2)


def principal_variances(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the variances along the minor and the major axes of (..., 3) shapes."""
    mean = (shape[..., 0] + shape[..., 2]) / 2
    half_difference = np.hypot((shape[..., 0] - shape[..., 2]) / 2, shape[..., 1])
    return mean - half_difference, mean + half_difference


def square_root(shape: np.ndarray) -> np.ndarray:
    """Return the symmetric (..., 2, 2) matrices that stretch a unit circle into (..., 3) shapes."""
    minor, major = (np.sqrt(one)[..., None, None] for one in principal_variances(shape))
    return (as_matrix(shape) + minor * major * np.eye(2)) / (minor + major)


def major_axis_angle(shape: np.ndarray) -> np.ndarray:
    """Return the direction of the major axis of (..., 3) shapes, in radians from +x towards +y."""
    return np.arctan2(2 * shape[..., 1], shape[..., 0] - shape[..., 2]) / 2


def shape_from_axes(major: np.ndarray, minor: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return (..., 3) shapes, given σ along each axis and the `major_axis_angle`."""
    cos = np.cos(angle)
    sin = np.sin(angle)
    xx = (major * cos) ** 2 + (minor * sin) ** 2
    xy = (major**2 - minor**2) * cos * sin
    yy = (major * sin) ** 2 + (minor * cos) ** 2
    return np.stack([xx, xy, yy], axis=-1)
