"""Guessing the edge of the region in which the user's function can be evaluated."""

import numpy as np

from ..problem.arrays import norm
from ..problem.polyhedron import Polyhedron


def with_edge(region: Polyhedron, steps: np.ndarray, failed: np.ndarray) -> Polyhedron:
    """Add the plane that best parts the ``failed`` steps from the others, if there is one."""
    scale = np.median(norm(steps[failed]))
    # The widest margin is the shortest (normal, offset) that is at least 1 on one side and at
    # most -1 on the other.
    sides = Polyhedron(
        np.c_[steps / scale, np.ones(len(steps))],
        np.where(failed, 1, -np.inf),
        np.where(failed, np.inf, -1),
    )
    plane = sides.project(np.zeros(steps.shape[1] + 1)) if scale > 0 else None
    if plane is None:
        return region
    normal, offset = plane[0][:-1] / scale, plane[0][-1]
    return Polyhedron(
        np.vstack([region.rows, normal]), np.r_[region.lower, -np.inf], np.r_[region.upper, -offset]
    )
