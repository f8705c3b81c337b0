"""What counts as a target."""

import typing
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Complex

from .. import checks, limits
from ..errors import InputError, notify

# Largest difference of any entry from the nearest unitary.
_EXACT = 1e-7  # rounding to float32; kept bit for bit
_UNREMARKABLE = 1e-5
_ROUNDED = 1.5e-3  # three printed digits


class Operator(typing.Protocol):
    """What can stand in for a matrix, as a `qutip.Qobj` does."""

    def full(self) -> np.ndarray: ...


Matrix = np.ndarray | Array | Sequence[Sequence[complex]] | Operator


def as_target(value: Any) -> Complex[np.ndarray, "modes modes"]:
    """A checked unitary, from an array, nested lists or a `qutip.Qobj`.

    A matrix rounded to three digits or more becomes the nearest unitary, with a `Notice`.
    """
    if checks.is_traced(value):
        return value
    matrix = checks.finite("the target", value.full() if hasattr(value, "full") else value, complex)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"the target must be a square matrix, got shape {matrix.shape}")
    limits.require("modes", len(matrix), limits.MODES)
    largest = max(np.abs(matrix.real).max(), np.abs(matrix.imag).max())
    if largest > 1e100:
        raise InputError(f"the target is not unitary: it has an entry of size {largest:.3g}")

    left, gains, right = np.linalg.svd(matrix)
    nearest = left @ right
    distance = np.abs(matrix - nearest).max()
    if distance <= _EXACT:
        return matrix
    if distance <= _ROUNDED:
        if distance > _UNREMARKABLE:
            notify(
                "the target looks rounded; using the nearest unitary, "
                f"whose entries differ from it by up to {distance:.1e}"
            )
        return nearest
    factor = gains.mean()
    if factor > 0 and np.abs(matrix - factor * nearest).max() <= _ROUNDED * factor:
        raise InputError(
            f"the target is not unitary: it is {factor:.6g} times a unitary; divide by that factor"
        )
    raise InputError(
        f"the target is not unitary: its singular values run from {gains[-1]:.4g} to "
        f"{gains[0]:.4g}, and should all be 1"
    )
