"""What `robustness` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .. import checks
from ..errors import import_extra
from .controls import estimate

_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


class Cell(NamedTuple):
    """One protocol under one noise."""

    values: Float[np.ndarray, "samples columns"]  # the fidelity, then any control variates
    nominal: float = np.nan
    steps: int = 0
    error_estimate: float = np.nan


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Fidelities under noise.

    Results have one axis for each thing that was given as a list, in the order protocol, strength,
    bandwidth; `axes` names them. With no list they are plain numbers.

    Attributes:
        settings: everything that decides the results, as plain data.
    """

    settings: dict[str, Any]
    _cells: list[Cell]

    @property
    def axes(self) -> dict[str, np.ndarray]:
        """The swept quantities and their values."""
        return {name: values for name, values in self._coordinates.items() if values.ndim}

    @property
    def mean(self) -> Any:
        """The mean fidelity, corrected by the control variates if there are any."""
        return self._shaped([mean for mean, _ in self._estimates])

    @property
    def stderr(self) -> Any:
        """The standard error of `mean`."""
        return self._shaped([error for _, error in self._estimates])

    @property
    def std(self) -> Any:
        """The standard deviation of the fidelity between realisations."""
        return self._statistic(lambda fidelities: fidelities.std(ddof=1), fewest=2)

    def quantile(self, q: ArrayLike) -> Any:
        """Quantiles of the fidelity. Several give a first axis of their own."""
        levels = checks.within("q", q, 0, 1)
        each = [self._statistic(lambda f, q=q: np.quantile(f, q)) for q in levels.ravel()]
        return np.array(each) if levels.ndim else each[0]

    @property
    def samples(self) -> Float[np.ndarray, "*axes samples"]:
        """Every fidelity. NaN fills up where sampling to a standard error stopped sooner.

        Each call makes a new array, so that editing one cannot set it against the statistics.
        """
        table = np.full((len(self._cells), np.max(self.count)), np.nan)
        for row, cell in zip(table, self._cells, strict=True):
            row[: len(cell.values)] = cell.values[:, 0]
        return table.reshape(*np.shape(self.count), table.shape[1])

    @property
    def count(self) -> Any:
        """The number of realisations."""
        return self._shaped([len(cell.values) for cell in self._cells])

    @property
    def nominal(self) -> Any:
        """The fidelity without noise, by diffrax."""
        return self._shaped([cell.nominal for cell in self._cells])

    @property
    def steps(self) -> Any:
        """The number of steps of the grid on which the noise was drawn."""
        return self._shaped([cell.steps for cell in self._cells])

    @property
    def error_estimate(self) -> Any:
        """The estimated bias of `mean` that the grid leaves."""
        return self._shaped([cell.error_estimate for cell in self._cells])

    def rows(self) -> list[dict[str, Any]]:
        """One dictionary for each protocol, strength and bandwidth: a tidy table."""
        grids = np.meshgrid(*self._coordinates.values(), indexing="ij")
        columns = dict(zip(self._coordinates, grids, strict=True)) | self._summary()
        if "protocol" not in self.axes:
            del columns["protocol"]
        table = zip(*(np.ravel(column).tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in table]

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of the summary, with every sample as `fidelity`.

        Take its variables by name, as in `dataset["mean"]` and `dataset["std"]`. `dataset.mean`
        and `dataset.std` are xarray's own methods.
        """
        xarray, dims = import_extra("xarray", "xarray"), tuple(self.axes)
        data = {name: (dims, column) for name, column in self._summary().items()}
        data["fidelity"] = ((*dims, "realisation"), self.samples)
        return xarray.Dataset(data, coords=self._coordinates, attrs={"seed": self.settings["seed"]})

    def __repr__(self) -> str:
        if not self.axes:
            return (
                f"Study(samples={self.count}, mean={self.mean:.6f} ± {self.stderr:.1e}, "
                f"std={self.std:.2e}, nominal={self.nominal:.6f})"
            )
        shape = ", ".join(f"{name}: {len(values)}" for name, values in self.axes.items())
        return f"Study({shape}; mean from {self.mean.min():.6f} to {self.mean.max():.6f})"

    def _summary(self) -> dict[str, Any]:
        summary = {"samples": self.count, "mean": self.mean, "std": self.std, "stderr": self.stderr}
        summary |= {name: self.quantile(q) for name, q in _QUANTILES.items()}
        extra = ("nominal", "steps", "error_estimate")
        return summary | {name: getattr(self, name) for name in extra}

    @property
    def _coordinates(self) -> dict[str, np.ndarray]:
        digests = self.settings["protocol"]
        return {
            "protocol": np.arange(np.size(digests)).reshape(np.shape(digests)),
            "strength": np.asarray(self.settings["strength"], float),
            "bandwidth": np.asarray(self.settings["bandwidth"], float),
        }

    @cached_property
    def _estimates(self) -> list[tuple[float, float]]:
        return [estimate(cell.values) for cell in self._cells]

    def _statistic(self, function: Callable[..., Any], fewest: int = 1) -> Any:
        fidelities = (cell.values[:, 0].astype(float) for cell in self._cells)
        return self._shaped([function(f) if len(f) >= fewest else np.nan for f in fidelities])

    def _shaped(self, per_cell: list[Any]) -> Any:
        array = np.reshape(per_cell, [len(values) for values in self.axes.values()])
        return array if array.ndim else array.item()
