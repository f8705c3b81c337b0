"""The wavefront's arithmetic as a Numba loop on one core: the measure of what XLA leaves."""

import numba
import numpy as np

LANES = 32  # realisations side by side
_R = 3**-0.5


@numba.njit(fastmath=True, error_model="numpy")
def propagate(real: np.ndarray, imag: np.ndarray, is_complex: bool) -> np.ndarray:
    """G_BA of LANES runs, from g √(h/2) with shape (steps, nodes, 2, LANES)."""
    steps, nodes = real.shape[:2]
    modes = nodes // 2
    c, ci = np.zeros((nodes, modes, LANES)), np.zeros((nodes, modes, LANES))
    e, ei = np.zeros((modes, LANES)), np.zeros((modes, LANES))  # the early field
    f, fi = np.zeros((modes, LANES)), np.zeros((modes, LANES))  # the late field
    m = np.zeros((15, LANES))
    for k in range(modes):
        c[k, k] = 1
    for step in range(steps):
        e[:] = ei[:] = f[:] = fi[:] = 0
        for node in range(nodes):
            _rotation(real[step, node], imag[step, node], m)
            for k in range(modes):
                if is_complex:
                    _turn_complex(m, c[node, k], ci[node, k], e[k], ei[k], f[k], fi[k])
                else:
                    _turn_real(m, c[node, k], e[k], f[k])
    return c[modes:] + 1j * ci[modes:]


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _rotation(real: np.ndarray, imag: np.ndarray, m: np.ndarray) -> None:
    """Real parts of the 3×3 matrix by rows, then the imaginary parts off its diagonal."""
    for n in range(real.shape[1]):
        u, ui, v, vi = real[0, n], imag[0, n], real[1, n], imag[1, n]
        d1, d2 = (u * u + ui * ui) / 2, (v * v + vi * vi) / 2
        s = 1 / (1 + (d1 + d2) / 2 + d1 * d2 / 3)
        w, wi = u * v + ui * vi, u * vi - ui * v
        m[0, n], m[4, n], m[8, n] = (
            1 - (d1 + d2) * s,
            1 - d1 * (1 + 2 * d2 / 3) * s,
            1 - d2 * (1 + 2 * d1 / 3) * s,
        )
        m[1, n], m[9, n] = u * (d2 * _R - 1) * s, ui * (d2 * _R - 1) * s
        m[2, n], m[10, n] = -v * (d1 * _R + 1) * s, -vi * (d1 * _R + 1) * s
        m[3, n], m[11, n] = u * (1 + d2 * _R) * s, -ui * (1 + d2 * _R) * s
        m[5, n], m[12, n] = w * (_R - 0.5) * s, wi * (_R - 0.5) * s
        m[6, n], m[13, n] = v * (1 - d1 * _R) * s, -vi * (1 - d1 * _R) * s
        m[7, n], m[14, n] = -w * (_R + 0.5) * s, wi * (_R + 0.5) * s


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _turn_real(m: np.ndarray, c: np.ndarray, e: np.ndarray, f: np.ndarray) -> None:
    for n in range(len(c)):
        x, y, z = c[n], e[n], f[n]
        c[n] = m[0, n] * x + m[1, n] * y + m[2, n] * z
        e[n] = m[3, n] * x + m[4, n] * y + m[5, n] * z
        f[n] = m[6, n] * x + m[7, n] * y + m[8, n] * z


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _turn_complex(
    m: np.ndarray,
    c: np.ndarray,
    ci: np.ndarray,
    e: np.ndarray,
    ei: np.ndarray,
    f: np.ndarray,
    fi: np.ndarray,
) -> None:
    for n in range(len(c)):
        x, xi, y, yi, z, zi = c[n], ci[n], e[n], ei[n], f[n], fi[n]
        c[n] = m[0, n] * x + m[1, n] * y - m[9, n] * yi + m[2, n] * z - m[10, n] * zi
        ci[n] = m[0, n] * xi + m[1, n] * yi + m[9, n] * y + m[2, n] * zi + m[10, n] * z
        e[n] = m[3, n] * x - m[11, n] * xi + m[4, n] * y + m[5, n] * z - m[12, n] * zi
        ei[n] = m[3, n] * xi + m[11, n] * x + m[4, n] * yi + m[5, n] * zi + m[12, n] * z
        f[n] = m[6, n] * x - m[13, n] * xi + m[7, n] * y - m[14, n] * yi + m[8, n] * z
        fi[n] = m[6, n] * xi + m[13, n] * x + m[7, n] * yi + m[14, n] * y + m[8, n] * zi
