"""Gaussian states through a protocol. Everything here is safe under `jit`, `vmap` and `grad`."""

from collections.abc import Sequence
from functools import partial, reduce

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError


class GaussianState(eqx.Module):
    """Means and covariance of M modes, in The Walrus's convention.

    The order is x₁…x_M, p₁…p_M, with a = (x + ip)/√(2ħ). The vacuum has cov = ħ/2.

    >>> pair = GaussianState.two_mode_squeezed(0.5)
    >>> round(float(pair.log_negativity([0])), 4)  # 2r
    1.0
    """

    means: Float[Array, "2*modes"]
    cov: Float[Array, "2*modes 2*modes"]
    hbar: float = eqx.field(static=True)

    def __init__(self, means: ArrayLike, cov: ArrayLike, hbar: float = 2.0) -> None:
        self.means = checks.as_array(checks.within("means", means))
        self.cov = checks.as_array(checks.within("cov", cov))
        self.hbar = checks.number("hbar", hbar, 0, above=True)
        size = self.means.size
        if self.means.ndim != 1 or not size or size % 2 or self.cov.shape != (size, size):
            raise InputError(
                "M modes need 2M means and a 2M×2M covariance, "
                f"got shapes {self.means.shape} and {self.cov.shape}"
            )
        if not checks.is_traced(self.cov):
            matrix = np.asarray(self.cov, float) * 2 / self.hbar
            slack = 1e-4 * np.abs(matrix).max()
            if np.abs(matrix - matrix.T).max() > slack:
                raise InputError("the covariance is not symmetric")
            if np.linalg.eigvalsh(matrix + 1j * _symplectic_form(size // 2)).min() < -slack:
                raise InputError(
                    f"the covariance breaks the uncertainty relation: with hbar = {self.hbar:g} "
                    f"the vacuum has {self.hbar / 2:g} on the diagonal, in the order x₁…x_M, p₁…p_M"
                )

    @classmethod
    def coherent(cls, amplitudes: ArrayLike) -> "GaussianState":
        """One amplitude α for each mode; zeros give the vacuum."""
        alpha = jnp.atleast_1d(checks.as_array(amplitudes, complex))
        return cls(2 * jnp.concatenate([alpha.real, alpha.imag]), jnp.eye(2 * len(alpha)))

    @classmethod
    def squeezed(cls, r: ArrayLike) -> "GaussianState":
        """One r for each mode, which shrinks the variance of x by exp(−2r)."""
        r = jnp.atleast_1d(checks.as_array(r))
        return cls(jnp.zeros(2 * len(r)), jnp.diag(jnp.exp(2 * jnp.concatenate([-r, r]))))

    @classmethod
    def two_mode_squeezed(cls, r: ArrayLike) -> "GaussianState":
        """N entangled pairs, one r each: mode j with the idler N + j."""
        r = jnp.atleast_1d(checks.as_array(r))
        own, shared = jnp.diag(jnp.cosh(2 * r)), jnp.diag(jnp.sinh(2 * r))
        x, p = (jnp.block([[own, sign * shared], [sign * shared, own]]) for sign in (1, -1))
        return cls(jnp.zeros(4 * len(r)), jnp.block([[x, 0 * x], [0 * p, p]]))

    @property
    def modes(self) -> int:
        return self.means.shape[-1] // 2

    @property
    def occupations(self) -> Float[Array, "modes"]:
        """The mean photon number of each mode."""
        squares = (jnp.diag(self.cov) + self.means**2).reshape(2, -1)
        return squares.sum(axis=0) / (2 * self.hbar) - 0.5

    def through(self, transfer: ArrayLike, noise: ArrayLike | None = None) -> "GaussianState":
        """The state after b = G_BA a + noise. The first N modes are sent; any others are idlers.

        Args:
            transfer: G_BA, or a unitary for the ideal result.
            noise: the result of `thermal_noise`; by default all that comes in is vacuum.
        """
        green = checks.as_array(transfer, complex)
        sent = len(green) if green.ndim else 0
        added = jnp.zeros_like(green) if noise is None else checks.as_array(noise, complex)
        if not green.shape == added.shape == (sent, sent) or sent > self.modes:
            raise InputError(
                f"a state of {self.modes} modes needs a square transfer matrix of that size or "
                f"less, and noise to match; got shapes {green.shape} and {added.shape}"
            )
        whole = _quadratures(jnp.eye(self.modes, dtype=green.dtype).at[:sent, :sent].set(green))
        fresh = (jnp.eye(2 * self.modes) - _product(whole, whole.T)) / 2
        fresh += _quadratures(jnp.pad(added, (0, self.modes - sent)))
        cov = _product(whole, self.cov, whole.T) + self.hbar * fresh
        return GaussianState(_product(whole, self.means), cov, self.hbar)

    def reduced(self, modes: Sequence[int]) -> "GaussianState":
        """The state of some of the modes."""
        index = self._indices(modes)
        index = np.r_[index, index + self.modes]
        return GaussianState(self.means[index], self.cov[np.ix_(index, index)], self.hbar)

    def fidelity(self, other: "GaussianState") -> Float[Array, ""]:
        """(Tr √(√ρ σ √ρ))², which for pure states is |⟨ψ|φ⟩|² (arXiv:1507.01941)."""
        if (other.modes, other.hbar) != (self.modes, self.hbar):
            raise InputError("the two states must have the same number of modes and the same hbar")
        first, second = self.cov / self.hbar, other.cov / self.hbar
        form, total = _symplectic_form(self.modes), first + second
        shift = self.means - other.means
        auxiliary = jnp.linalg.solve(total, form / 4 + _product(second, form, first))
        excess = -(jnp.linalg.eigvals(2 * _product(form.T, auxiliary, form)) ** 2).real - 1
        # If either state is pure this is zero, and the root would blow its rounding error up.
        mixed = (
            excess
            > 100 * jnp.finfo(excess.dtype).eps * jnp.abs(first).max() * jnp.abs(second).max()
        )
        mixing = jnp.where(mixed, jnp.arcsinh(jnp.sqrt(jnp.where(mixed, excess, 1))), 0).sum()
        distance = _product(shift, jnp.linalg.solve(total, shift)) / self.hbar
        return jnp.exp((mixing - jnp.linalg.slogdet(total)[1] - distance) / 2)

    def log_negativity(self, modes: Sequence[int]) -> Float[Array, ""]:
        """The entanglement between `modes` and the rest, with the natural logarithm."""
        flip = np.ones(2 * self.modes)
        flip[self.modes + self._indices(modes)] = -1
        root = jnp.linalg.cholesky(self.cov * np.outer(flip, flip) * 2 / self.hbar)
        spectrum = jnp.linalg.eigvalsh(1j * _product(root.T, _symplectic_form(self.modes), root))
        return -jnp.log(jnp.minimum(spectrum[self.modes :], 1)).sum()

    def _indices(self, modes: Sequence[int]) -> np.ndarray:
        index = [checks.whole("a mode", mode, 0, self.modes - 1) for mode in np.ravel(modes)]
        if not index or len(set(index)) < len(index):
            raise InputError(f"name at least one mode, and each only once; got {index}")
        return np.array(index)


def _product(*matrices: Array | np.ndarray) -> Array:
    # At full precision: a GPU would otherwise round to TF32.
    return reduce(partial(jnp.matmul, precision="highest"), matrices)  # type: ignore[return-value]


def _quadratures(matrix: Complex[Array, "m m"]) -> Float[Array, "2*m 2*m"]:
    return jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _symplectic_form(modes: int) -> Float[np.ndarray, "2*modes 2*modes"]:
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.eye(modes))
