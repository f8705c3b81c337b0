"""The form in which both integrators take couplings: a straight line in each interval."""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

# The two Gauss–Legendre points, as fractions of an interval.
EARLY, LATE = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6


class Pieces(eqx.Module):
    """Couplings by their values at the two Gauss points of each interval.

    Interior points fix each line without asking which side of a jump an edge is on.
    """

    edges: Float[Array, "intervals+1"]
    couplings: Complex[Array, "intervals 2 nodes"]

    @classmethod
    def of(cls, couplings: Callable[[Array], Array], edges: Array) -> "Pieces":
        """Exact if `couplings` is linear between `edges`."""
        return cls(edges, couplings(gauss_times(edges)))


def gauss_times(edges: Float[AnyArray, "intervals+1"]) -> Float[AnyArray, "intervals 2"]:
    widths = edges[1:] - edges[:-1]
    return edges[:-1, None] + widths[:, None] * np.array([EARLY, LATE], edges.dtype)


def late_share(fraction: Array) -> Array:
    """The weight of the late value in a line, at a fraction of its interval."""
    return (fraction - EARLY) / (LATE - EARLY)


def interval_of(edges: Float[Array, "intervals+1"], t: Array) -> Int[Array, "..."]:
    return jnp.clip(jnp.searchsorted(edges, t, side="right") - 1, 0, len(edges) - 2)


def merge(*grids: Array) -> Float[Array, "edges"]:
    """All the given times, sorted. Repeats make empty intervals, which change nothing."""
    return jnp.sort(jnp.concatenate(grids))


def with_saves(
    edges: Float[Array, "edges"], saves: Float[Array, "saves"]
) -> tuple[Float[Array, "edges+saves"], Int[Array, "edges+saves-1"]]:
    """Add save times to a grid, and tell for each interval which save time it ends on.

    The slot is `len(saves)`, one past the end, for an interval that ends on none.
    """
    slots = jnp.concatenate([jnp.full(len(edges), len(saves)), jnp.arange(len(saves))])
    if not len(saves):
        return edges, slots[1:]
    times = jnp.concatenate([edges, jnp.clip(saves, edges[0], edges[-1])])
    order = jnp.argsort(times, stable=True)
    return times[order], slots[order][1:]
