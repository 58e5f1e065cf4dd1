"""The basis functions of a Firedrake space on its reference cell."""

from typing import Any

import numpy as np
from finat.point_set import PointSet
from gem.interpreter import evaluate

from ..linalg.parallel import Array


def tabulate(function_space: Any, points: Array) -> Array:
    """The (points, nodes, components) values. A vector of scalar elements counts as one of them."""
    element = function_space.finat_element
    element, point_set = getattr(element, "base_element", element), PointSet(points)
    (table,) = evaluate([element.basis_evaluation(0, point_set)[(0,) * points.shape[1]]])
    values = table.broadcast(point_set.indices)
    values = values.reshape(len(values), element.space_dimension(), -1)
    return np.broadcast_to(values, (len(points), *values.shape[1:]))
