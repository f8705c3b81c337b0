"""One channel in the form that each vendor's library takes, as plain data that JSON can hold."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex

Channel = dict[str, object]
Values = Complex[np.ndarray, "samples"]  # in the vendor's unit

ON_A_NANOSECOND_CLOCK = ("opx", "qblox")  # their programs count samples as ns


def _laboneq(node: str, values: Values, carrier_mhz: float) -> Channel:
    # LabOne Q's oscillators turn as exp(−iωt).
    pairs = np.column_stack([values.real, values.imag])
    return {"samples": pairs.tolist(), "frequency": 0.0 - 1e6 * carrier_mhz}


def _qua(node: str, values: Values, carrier_mhz: float) -> Channel:
    names = {"I": f"{node}_I", "Q": f"{node}_Q"}
    return {
        "waveforms": {
            name: {"type": "arbitrary", "samples": part.tolist()}
            for name, part in zip(names.values(), (values.real, values.imag), strict=True)
        },
        "pulses": {node: {"operation": "control", "length": len(values), "waveforms": names}},
        "intermediate_frequency": 1e6 * carrier_mhz,
    }


def _qblox(node: str, values: Values, carrier_mhz: float) -> Channel:
    oscillator = [f"set_freq {round(4e6 * carrier_mhz)}", "reset_ph"]  # in quarters of a hertz
    program = ["wait_sync 4", *(oscillator if carrier_mhz else []), f"play 0,1,{len(values)}"]
    return {
        "waveforms": {
            f"{node}_I": {"data": values.real.tolist(), "index": 0},
            f"{node}_Q": {"data": values.imag.tolist(), "index": 1},
        },
        "weights": {},
        "acquisitions": {},
        "program": "\n".join([*program, "stop", ""]),
    }


def _qick(node: str, values: Values, carrier_mhz: float) -> Channel:
    idata, qdata = np.round([values.real, values.imag]).astype(int).tolist()
    return {"envelope": {"name": node, "idata": idata, "qdata": qdata}, "freq": carrier_mhz}


def _any_other(node: str, values: Values, carrier_mhz: float) -> Channel:
    return {"i": values.real.tolist(), "q": values.imag.tolist(), "carrier_mhz": carrier_mhz}


FORMS: dict[str | None, Callable[[str, Values, float], Channel]] = {
    "hdawg": _laboneq,
    "shfsg": _laboneq,
    "opx": _qua,
    "qblox": _qblox,
    "qick": _qick,
    None: _any_other,
}
