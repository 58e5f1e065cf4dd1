"""How far to trust a result, in plain words."""

import numpy as np

from ..linalg.parallel import Array
from .covariance import Covariance
from .method import ErrorBars
from .posterior import Check
from .target import Point


def uncalibrated() -> Check:
    message = "The error bars are the variational family's own, and are likely too small."
    return Check("calibration", False, f"{message} Leave calibrate on to correct them.")


def curvature_checks(
    point: Point, gradient: Array, covariance: Covariance, bars: ErrorBars
) -> list[Check]:
    space = point.target.prior.space
    step = covariance.solve(gradient[:, None])[:, 0]
    distance = float(np.sqrt(space.average(step**2) / space.average(bars.std**2)))
    return [
        Check(
            "stationarity",
            distance < 0.5,
            f"The mean is {distance:.2g} std from a stationary point.",
            distance,
        )
    ]
