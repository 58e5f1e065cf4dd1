"""Ranges and angles, and the tensor Θ of determinant 1 that they make in −∇·Θ∇.

What is learned is log Θ, whose entries pass smoothly through isotropy, where angles mean nothing.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake
import numpy as np
from scipy.linalg import expm

from ...errors import InputError
from ...fem.space import FieldSpace
from ...linalg.parallel import Array
from ..base.fields import Given, as_field

Estimates = dict[str, tuple[float, tuple[float, float] | None]]

# A basis of the symmetric matrices with no trace. In 2D, "stretch_x" alone is the ratio of the
# range along x to that along y, and "stretch_xy" the same for the diagonals.
_STRETCHES = {
    "stretch_x": np.diag([1.0, -1, 0]),
    "stretch_xy": np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]]),
    "stretch_z": np.diag([-1.0, -1, 2]) / np.sqrt(3),
    "stretch_xz": np.array([[0.0, 0, 1], [0, 0, 0], [1, 0, 0]]),
    "stretch_yz": np.array([[0.0, 0, 0], [0, 0, 1], [0, 1, 0]]),
}


def stretch_names(dimension: int) -> list[str]:
    return list(_STRETCHES)[: dimension * (dimension + 1) // 2 - 1]


def stretched(values: Mapping[str, float], dimension: int) -> Array:
    """Θ from those stretches that are learned."""
    logarithm = sum(np.log(values.get(name, 1.0)) * each for name, each in _STRETCHES.items())
    return np.asarray(expm(np.asarray(logarithm)[:dimension, :dimension]))


def stretches_of(theta: Array) -> dict[str, float]:
    """The inverse of `stretched`."""
    d, (squares, axes) = len(theta), np.linalg.eigh(theta)
    logarithm = axes * np.log(squares) @ axes.T
    return {
        k: float(np.exp(np.vdot(logarithm, _STRETCHES[k][:d, :d]) / 2)) for k in stretch_names(d)
    }


def shape_of(points: Array, vertical: bool = False) -> Array:
    """The √Θ that has the points' own proportions, or with `vertical` only their flatness in z."""
    squares, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    if vertical:
        *across, depth = points.var(axis=0)
        squares, axes = (
            np.array([max(across, default=0.0)] * len(across) + [depth]),
            np.eye(len(axes)),
        )
    # A direction in which the points do not vary says nothing.
    sides = np.sqrt(np.where(squares > 1e-12 * squares.max(), squares, squares.max()))
    return np.asarray(axes * (sides / np.exp(np.log(sides).mean())) @ axes.T)


def principal_axes(ranges: Sequence[Any], angles: Sequence[Any]) -> Array:
    """The matrix whose columns are the ranges as vectors: one, or one for each node.

    The first is turned from x towards y by the first angle, and raised towards z by the second.
    The third angle rolls the others about it.
    """
    d, axes = len(ranges), np.eye(len(ranges))
    if (len(angles) != 1 and not d == len(angles) == 3) or d > 3:
        raise InputError("the prior's angle is one number, or [angle, dip, roll] on a 3D mesh.")
    for angle, (i, j) in zip(angles if d > 1 else [], [(0, 1), (0, 2), (1, 2)], strict=False):
        turn = np.tile(np.eye(d), (*np.shape(angle), 1, 1))
        turn[..., i, i] = turn[..., j, j] = np.cos(np.radians(angle))
        turn[..., j, i], turn[..., i, j] = np.sin(np.radians(angle)), -np.sin(np.radians(angle))
        axes = axes @ turn
    return np.asarray(axes * np.stack(np.broadcast_arrays(*ranges), axis=-1)[..., None, :])


def range_and_tensor(
    space: FieldSpace, range: Given | Sequence[Given], angle: Given | Sequence[Given]
) -> tuple[float | Array, Array | None]:
    """The geometric mean of the ranges, and Θ unless it is the identity."""
    d = space.mesh.dimension
    ranges = [as_field(space, "range", each, positive=True) for each in _parts(space, range)]
    if len(ranges) == 1:
        return ranges[0], None
    if len(ranges) != d:
        forms = ["", ", or [long, short] in 2D", ", or [long, middle, short] in 3D"]
        raise InputError(f"the prior's range is one number or field{forms[d - 1]}.")
    angles = [as_field(space, "angle", a) for a in _parts(space, angle)]
    length = np.prod(np.broadcast_arrays(*ranges), axis=0) ** (1 / d)
    axes = principal_axes([each / length for each in ranges], angles)
    return length, axes @ axes.swapaxes(-1, -2)


def _parts(space: FieldSpace, given: Any) -> list[Given]:
    """A list holds a value for each axis, and so does an array that short."""
    short = isinstance(given, np.ndarray) and given.shape == (space.mesh.dimension,)
    short = all(space.comm.allgather(short))
    return list(given) if short or isinstance(given, list | tuple) else [given]


def coefficient(space: FieldSpace, theta: Array) -> Any:
    """Θ in UFL. Between the vertices it is linear, which keeps it definite where it jumps."""
    if theta.ndim == 2:
        return firedrake.Constant(theta)
    nodal, linear = (
        firedrake.Function(firedrake.TensorFunctionSpace(space.mesh.domain, "CG", degree))
        for degree in (space.degree, 1)
    )
    nodal.dat.data_wo[:] = theta
    return nodal if space.degree == 1 else linear.interpolate(nodal)


def in_user_units(
    values: Mapping[str, float], intervals: Mapping[str, Sequence[float]]
) -> Estimates:
    """Learned values and their intervals, followed by the ranges and angles that stretches make.

    New intervals are linearised, and take the errors of the old values as independent.
    """
    ends = {name: (low, high) for name, (low, high) in intervals.items()}
    estimates: Estimates = {name: (value, ends.get(name)) for name, value in values.items()}
    stretches = [k for k in values if k.endswith(("stretch_x", "stretch_z"))]
    for region in dict.fromkeys(k.rpartition("stretch_")[0] for k in stretches):
        own = {k: values[region + k] for k in ("range", *_STRETCHES) if region + k in values}
        centre, variance = _described(own), 0.0
        for name, value in own.items():
            low, high = ends.get(region + name) or (np.nan, np.nan)
            moved = _described(own | {name: value * np.exp(1e-6)})
            slopes = np.array([moved[k] - centre[k] for k in centre]) / 1e-6
            variance += (slopes * np.log(high / low) / 2) ** 2
        for (name, value), width in zip(centre.items(), np.sqrt(variance).tolist(), strict=True):
            if name in ("angle", "dip", "roll"):
                interval = value - min(width, 90), value + min(width, 90)
            else:
                value = float(np.exp(value))
                interval = value * float(np.exp(-width)), value * float(np.exp(width))
            estimates[region + name] = (
                value,
                ends.get(region + name, None if np.isnan(width) else interval),
            )
    return estimates


def _described(values: Mapping[str, float]) -> dict[str, float]:
    """The logarithms of the ranges, or of their ratios to a given one, and the angles."""
    d = 3 if "stretch_z" in values else 2
    kind = "range" if "range" in values else "factor"
    if "stretch_x" not in values:
        across, _, up = np.log(values.get("range", 1.0) * np.sqrt(stretched(values, d).diagonal()))
        return {f"horizontal_{kind}": float(across), f"vertical_{kind}": float(up)}
    squares, axes = np.linalg.eigh(stretched(values, d))
    logs, axes = np.log(values.get("range", 1.0) * np.sqrt(squares[::-1])), axes[:, ::-1]
    names = ["long", "short"] if d == 2 else ["long", "middle", "short"]
    described = {f"{name}_{kind}": float(log) for name, log in zip(names, logs, strict=True)}
    long = axes[:, 0] * np.copysign(1, axes[0, 0])
    angles = {"angle": np.arctan2(long[1], long[0])}
    if d == 3:
        angles["dip"] = np.arcsin(np.clip(long[2], -1, 1))
        unrolled = principal_axes([1, 1, 1], [*np.degrees(list(angles.values())), 0.0])
        _, along, across = unrolled.T @ axes[:, 1]
        angles["roll"] = np.arctan2(across * np.copysign(1, along), abs(along))
    return described | {name: float(np.degrees(angle)) for name, angle in angles.items()}
