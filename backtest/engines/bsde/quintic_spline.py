"""Interpolation by a quintic spline. Importing scipy's would add a tenth to the time of a price."""

import numpy as np

from backtest.arrays import Floats, Ints


def spline_weights(nodes: Ints, points: Floats) -> Floats:
    """[point, node]: the not-a-knot spline's weights, for nodes that are consecutive integers."""
    centres = np.arange(nodes[0] - 2, nodes[-1] + 3)

    def b_splines(x: Ints | Floats) -> Floats:
        distance = np.abs(np.subtract.outer(x, centres))
        first, second, third = (np.maximum(end - distance, 0.0) ** 5 for end in (3, 2, 1))
        return first - 6 * second + 15 * third

    # At the two nodes next to each end, the fifth derivative does not jump.
    not_a_knot = np.diff(np.eye(centres.size), 6, axis=0)[[0, 1, -2, -1]]
    coefficients = np.linalg.inv(np.vstack([b_splines(nodes), not_a_knot]))
    return b_splines(points) @ coefficients[:, : nodes.size]
