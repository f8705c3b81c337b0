"""Brent's search for the minimum of a function on an interval.

It tries the same points as `scipy.optimize.minimize_scalar`, whose import alone takes longer than
a whole small design.
"""

import math
from collections.abc import Callable

_GOLDEN = (3 - math.sqrt(5)) / 2
_RELATIVE = math.sqrt(2.2e-16)


def minimise(cost: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """Go to the vertex of a parabola through the best three points, or else cut the larger side."""
    best = second = third = low + _GOLDEN * (high - low)
    costs = {best: cost(best)}
    step = earlier_step = 0.0
    while True:
        middle, least = (low + high) / 2, _RELATIVE * abs(best) + precision / 3
        if abs(best - middle) <= 2 * least - (high - low) / 2:
            return best

        jump = _to_vertex(costs, best, second, third) if abs(earlier_step) > least else math.inf
        if abs(jump) < abs(earlier_step) / 2 and low < best + jump < high:
            at_an_end = min(best + jump - low, high - (best + jump)) < 2 * least
            earlier_step, step = step, math.copysign(least, middle - best) if at_an_end else jump
        else:
            earlier_step = (low if best >= middle else high) - best
            step = _GOLDEN * earlier_step
        new = best + math.copysign(max(abs(step), least), step or 1)
        costs[new] = cost(new)

        if costs[new] <= costs[best]:
            low, high = (best, high) if new >= best else (low, best)
            best, second, third = new, best, second
            continue
        low, high = (new, high) if new < best else (low, new)
        if costs[new] <= costs[second] or second == best:
            second, third = new, second
        elif costs[new] <= costs[third] or third in (best, second):
            third = new


def _to_vertex(costs: dict[float, float], x: float, y: float, z: float) -> float:
    by_y, by_z = (x - y) * (costs[x] - costs[z]), (x - z) * (costs[x] - costs[y])
    curvature = 2 * (by_z - by_y)
    return ((x - y) * by_y - (x - z) * by_z) / curvature if curvature else math.inf
