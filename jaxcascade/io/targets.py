"""Targets by name or from a file."""

import io
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from .. import limits, storage
from ..errors import InputError
from ..model import unitaries
from ..model.target import as_target
from .matlab import parse_mat
from .matrix_text import parse_matrix
from .text import decode

_NAMED: dict[str, Callable[..., np.ndarray]] = {
    "identity": unitaries.identity,
    "swap": unitaries.swap,
    "hadamard": unitaries.hadamard,
    "fourier": unitaries.fourier,
    "haar": unitaries.haar,
}
_NAMES = "identity:N, swap:N, hadamard:N, fourier:N, haar:N[:SEED] or beamsplitter"


def load_target(source: storage.PathLike) -> Complex[np.ndarray, "modes modes"]:
    """A checked unitary from a name such as `"haar:4:7"`, or from a file.

    Files are `.npy`, `.npz`, `.mat` or text, told apart by their content. `"file.mat:U"` picks
    one of several arrays.

    >>> load_target("swap:2").real.tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    text, variable = os.fspath(source), None
    if not os.path.exists(text):  # noqa: PTH110  # Path.exists raises on an overlong name
        name, *arguments = text.strip().lower().split(":")
        if name == "beamsplitter" and not arguments:
            return unitaries.beamsplitter()
        if name in _NAMED:
            whole = all(re.fullmatch(r"-?[0-9]{1,20}", argument) for argument in arguments)
            if not whole or not 1 <= len(arguments) <= 1 + (name == "haar"):
                raise InputError(f"cannot read the target {text!r}: write {_NAMES}")
            return _NAMED[name](*map(int, arguments))
        path, _, variable = text.rpartition(":")
        if not os.path.isfile(path):  # noqa: PTH113
            raise InputError(f"the target {text!r} is no file, nor one of {_NAMES}")
        text = path
    with storage.reading(Path(text), limits.MATRIX_BYTES) as data:
        return parse_target(data, variable)


def parse_target(data: bytes, variable: str | None = None) -> Complex[np.ndarray, "modes modes"]:
    if data.startswith(b"\x93NUMPY"):
        return as_target(storage.parse_npy(io.BytesIO(data), limits.MATRIX_BYTES))
    if data.startswith(b"\xd0\xcf\x11\xe0") or (data[:2] == b"PK" and b".xml" in data):
        raise InputError("this is a spreadsheet's own format; save the sheet as CSV")
    if data.startswith(b"PK\x03\x04"):
        return as_target(_pick(storage.parse_npz(data, limits.MATRIX_BYTES), variable))
    if re.match(rb"MATLAB \d\.\d MAT", data):
        return as_target(_pick(parse_mat(data), variable))
    return as_target(parse_matrix(decode(data)))


def _pick(arrays: dict[str, np.ndarray], variable: str | None) -> np.ndarray:
    names = ", ".join(arrays)[:200] or "none"
    if variable is not None:
        if variable not in arrays:
            raise InputError(f"it has no numeric array {variable!r}; it has: {names}")
        return arrays[variable]
    if len(arrays) == 1:
        return next(iter(arrays.values()))
    square = {
        name: array
        for name, array in arrays.items()
        if array.ndim == 2 and array.shape[0] == array.shape[1] and array.dtype.kind in "biufc"
    }
    if "target" in square:
        return square["target"]
    # MATLAB keeps every scalar as a 1×1 matrix.
    matrices = {name: array for name, array in square.items() if array.size > 1} or square
    if len(matrices) == 1:
        return next(iter(matrices.values()))
    if len(matrices) == 2:
        (first, imag), (second, real) = sorted(matrices.items(), key=lambda item: item[0].lower())
        twin = re.sub("imag", "real", first.lower()), re.sub("im", "re", first.lower())
        if second.lower() in twin and real.shape == imag.shape:
            with np.errstate(all="ignore"):
                return real + 1j * imag
    raise InputError(
        f"it holds {len(matrices)} square matrices, not one (its arrays: {names}); "
        "name the one you mean as FILE:NAME"
    )
