"""The numeric arrays of a MATLAB `.mat` file.

The level 5 format (MATLAB's default) is read here, because `scipy.io.loadmat` allocates whatever
size a file declares and can crash the interpreter on a damaged one.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from .. import limits
from ..errors import InputError, import_extra
from ..storage import damage_reported

_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _NUMERIC_CLASSES = 5, range(6, 16)
_COMPLEX_FLAG = 0x800


def parse_mat(data: bytes) -> dict[str, np.ndarray]:
    with damage_reported():
        if data[512:516] == b"\x89HDF":
            return _from_hdf5(data)
        order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
        if order is None:
            raise ValueError("its header is not that of a .mat file")
        arrays, room = {}, limits.MATRIX_BYTES
        for kind, body in _elements(data[128:], order):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, room + 1)
                room -= len(unpacked)
                limits.require("bytes unpacked", limits.MATRIX_BYTES - room, limits.MATRIX_BYTES)
                kind, body = next(_elements(unpacked, order), (0, b""))
            if kind == _MATRIX:
                arrays.update(_variable(body, order))
        return arrays


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """The type and the bytes of each tagged element."""
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes share a word with their tag
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > len(data):
            raise EOFError(f"an element of {size:,} bytes runs past the end")
        yield kind, data[start : start + size]


def _variable(body: bytes, order: str) -> dict[str, np.ndarray]:
    elements = _elements(body, order)

    def numbers() -> np.ndarray:
        kind, content = next(elements, (0, b""))
        if kind not in _STORED:
            raise ValueError(f"an array has no numbers of a known type ({kind})")
        return np.frombuffer(content, order + _STORED[kind])

    (flags, _) = map(int, numbers())
    if flags & 0xFF not in (_SPARSE_CLASS, *_NUMERIC_CLASSES):
        return {}
    shape, name = tuple(map(int, numbers())), next(elements, (0, b""))[1].decode("latin-1")
    if flags & 0xFF == _SPARSE_CLASS:
        raise InputError(f"{name[:40]!r} is sparse; save full({name[:40]})")
    with np.errstate(all="ignore"):
        values = numbers() + 1j * numbers() if flags & _COMPLEX_FLAG else numbers()
    return {name: values.reshape(shape, order="F")}


def _from_hdf5(data: bytes) -> dict[str, np.ndarray]:
    """Files saved with -v7.3. Their arrays are transposed, and complex ones are records."""
    h5py, arrays, size = import_extra("h5py", "matlab"), {}, 0
    with h5py.File(io.BytesIO(data), "r") as file:
        for name in file:
            # Links and external storage could point at other files.
            item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                continue
            size += math.prod(item.shape) * item.dtype.itemsize
            limits.require(f"bytes, with {name!r} of shape {item.shape}", size, limits.MATRIX_BYTES)
            if item.dtype.names == ("real", "imag"):
                arrays[name] = (item["real"] + 1j * item["imag"]).T
            elif item.dtype.kind in "fc":
                arrays[name] = item[()].T
    return arrays
