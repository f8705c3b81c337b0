"""Complex arithmetic on separate real and imaginary arrays.

Vector units handle these far better than interleaved complex numbers. An imaginary part of `None`
is known to be zero, so a real problem runs at a third of the cost through the same code.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Planar:
    re: Float[Array, "*shape"]
    im: Float[Array, "*shape"] | None = None

    @classmethod
    def of(cls, z: Inexact[Array, "*shape"]) -> "Planar":
        return cls(z.real, z.imag) if jnp.iscomplexobj(z) else cls(z)

    def join(self) -> Inexact[Array, "*shape"]:
        return self.re if self.im is None else jax.lax.complex(self.re, self.im)

    def map(self, function: Callable[[Array], Array]) -> "Planar":
        return jax.tree.map(function, self)

    def conj(self) -> "Planar":
        return self if self.im is None else Planar(self.re, -self.im)

    def abs2(self) -> Float[Array, "*shape"]:
        return self.re**2 if self.im is None else self.re**2 + self.im**2

    def __add__(self, other: "Planar") -> "Planar":
        if self.im is None or other.im is None:
            return Planar(self.re + other.re, other.im if self.im is None else self.im)
        return Planar(self.re + other.re, self.im + other.im)

    def __mul__(self, other: "Planar | Array | float") -> "Planar":
        if not isinstance(other, Planar):
            return self.map(lambda part: part * other)
        if other.im is None:
            return self * other.re
        if self.im is None:
            return other * self.re
        return Planar(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )
