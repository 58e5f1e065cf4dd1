"""A map's lines as one network of segments, with no more detail than the cells can show.

Lines that were drawn to meet or to run together do so, even where the drawing is a little off.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from fespde import Array

Rows = NDArray[np.intp]


class Network:
    """`slack(points)` is how far a line may be moved there."""

    def __init__(self, slack: Callable[[Array], Array]) -> None:
        self._slack = slack
        self.points, self.segments = np.empty((0, 2)), np.empty((0, 2), np.intp)

    @property
    def lines(self) -> Any:
        return shapely.linestrings(self.points[self.segments])

    def add(self, line: Any) -> None:
        """Add the stretches that are not there yet, and tie their ends to what is."""
        points = self._sampled(line)
        is_new = self._nearest(points)[1] > self._slack(points)
        for end in (0, -1):
            if not (is_new[end] or line.is_closed):
                self._tied(points[end])
        changes = np.flatnonzero(np.diff(np.r_[False, is_new, False]))
        for start, stop in changes.reshape(-1, 2):
            stretch = points[max(start - 1, 0) : stop + 1].copy()
            if start > 0:
                stretch[0] = self._tied(stretch[0])
            if stop < len(points):
                stretch[-1] = self._tied(stretch[-1])
            kept = _simplified(stretch, self._slack(stretch) / 2)
            pairs = len(self.points) + np.arange(len(kept) - 1)[:, None] + [0, 1]
            self._keep(np.vstack([self.points, kept]), np.vstack([self.segments, pairs]))

    def pass_through(self, points: Array) -> None:
        """Bend the lines through those points that lie all but on them."""
        for point in points[self._nearest(points)[1] <= self._slack(points)]:
            corner = self._tied(point)
            if not (points == corner).all(axis=1).any():
                self.points[(self.points == corner).all(axis=1)] = point

    def untangle(self) -> None:
        """Cut the segments where they still cross, as those of one line may."""
        parts = shapely.get_parts(shapely.node(shapely.multilinestrings(self.lines)))
        points, part = shapely.get_coordinates(parts, return_index=True)
        self._keep(points, np.add.outer(np.flatnonzero(part[1:] == part[:-1]), np.arange(2)))

    def along(self, line: Any) -> Rows:
        """The segments that stand for this line: it runs along more than half of each."""
        points = self._sampled(line)
        nearest, distances = self._nearest(points)
        near = distances <= 3 * self._slack(points)
        nearest, points = nearest[near], shapely.points(points[near])
        shares = shapely.line_locate_point(self.lines[nearest], points, normalized=True)
        steps = np.abs(np.diff(shares)) * (np.diff(nearest) == 0)
        return np.flatnonzero(np.bincount(nearest[1:], steps) > 0.5)

    def _sampled(self, line: Any) -> Array:
        points = shapely.get_coordinates(line)
        while True:
            middles = (points[1:] + points[:-1]) / 2
            long = np.linalg.norm(np.diff(points, axis=0), axis=1) > self._slack(middles) / 5
            if not long.any():
                return np.asarray(points)
            points = np.insert(points, np.flatnonzero(long) + 1, middles[long], axis=0)

    def _nearest(self, points: Array) -> tuple[Rows, Array]:
        """The segment that is nearest to each point, and how far it is."""
        if not len(self.segments):
            return np.zeros(len(points), np.intp), np.full(len(points), np.inf)
        found, distances = shapely.STRtree(self.lines).query_nearest(
            shapely.points(points), return_distance=True, all_matches=False
        )
        return found[1], distances

    def _tied(self, point: Array) -> Array:
        """A corner of the network near this point, which is made if there is none."""
        segment = self._nearest(point[None])[0][0]
        first, last = self.segments[segment]
        ends = self.points[[first, last]]
        foot = _feet(point[None], *ends)[0]
        gaps = np.linalg.norm(ends - foot, axis=1)
        if gaps.min() <= 2 * self._slack(foot):
            return np.array(ends[gaps.argmin()])
        halves = [[first, len(self.points)], [len(self.points), last]]
        others = np.delete(self.segments, segment, axis=0)
        self._keep(np.vstack([self.points, foot]), np.vstack([others, halves]))
        return np.asarray(foot)

    def _keep(self, points: Array, segments: Rows) -> None:
        """Each corner once, and each segment."""
        self.points, numbers = np.unique(points, axis=0, return_inverse=True)
        segments = np.unique(np.sort(numbers.ravel()[segments], axis=1), axis=0)
        self.segments = segments[segments[:, 0] < segments[:, 1]]


def _feet(points: Array, start: Array, end: Array) -> Array:
    """The nearest points of a segment."""
    step = end - start
    shares = np.clip((points - start) @ step / (step @ step or 1.0), 0, 1)
    return np.asarray(start + shares[:, None] * step)


def _simplified(points: Array, slack: Array) -> Array:
    """Douglas and Peucker's way. GEOS has it too, but with one tolerance for the whole line."""
    kept, spans = {0, len(points) - 1}, [(0, len(points) - 1)]
    while spans:
        first, last = spans.pop()
        between = points[first:last]
        misses = np.linalg.norm(between - _feet(between, points[first], points[last]), axis=1)
        if np.any(misses > slack[first:last]):
            kept.add(farthest := first + int(misses.argmax()))
            spans += [(first, farthest), (farthest, last)]
    return points[sorted(kept)]
