"""What `load` opens, made to look like the result that was saved."""

from typing import Any

import numpy as np
import xarray

from .._base.types import Bounds
from .._optimize.optimum import History
from .._results.samples import Samples


class Saved:
    """It has the fields that pictures read."""

    def __init__(self, dataset: xarray.Dataset) -> None:
        if "graph" in dataset.dims or "node" not in dataset.dims:
            raise ValueError(
                f"This Dataset has the dimensions {', '.join(map(str, dataset.dims))}. Pass a saved result, or one "
                "graph and setting of a sweep, as in .isel(graph=0)."
            )
        if "degree" in dataset:
            # A sweep's nodes are numbered, and padded.
            dataset = dataset.isel(node=dataset["degree"].notnull())
            dataset = dataset.assign_coords(node=dataset["label"].values)
        self.dataset = dataset
        self.nodes = tuple(dataset["node"].values.tolist())

    def __getattr__(self, name: str) -> np.ndarray:
        name = "upper_threshold" if name == "threshold" and "upper_threshold" in self.dataset else name
        if name not in self.dataset.variables:
            raise AttributeError(name)
        return self.dataset[name].values

    @property
    def criterion(self) -> str:
        return self.dataset.attrs.get("criterion", "criterion")

    @property
    def history(self) -> History:
        if "history_value" not in self.dataset:
            raise ValueError("This file holds no search's steps. Pass what optimize returns, or saves as .nc.")
        return History(self.history_threshold, self.history_value)

    @property
    def error_rate_bounds(self) -> Bounds:
        """At 95%. Formats 1 and 2 hold only the upper end, and the lower is then as far below the estimate."""
        upper = self.error_rate_upper
        return Bounds(getattr(self, "error_rate_lower", np.maximum(2 * self.error_rate - upper, 0)), upper)

    def _levels(self) -> np.ndarray:
        return self.dataset["threshold"].values


def opened(result: Any) -> Any:
    """Anything but a Dataset is as it was."""
    if not isinstance(result, xarray.Dataset):
        return result
    saved = Saved(result)
    if "trial" not in result.dims:
        return saved
    fields: dict[str, Any] = {name: getattr(saved, name, None) for name in ("rank", "wave")}
    # A CSV repeats each node's correct choice in every trial, which does no harm.
    samples = Samples(saved.nodes, saved.time, saved.choice, saved.correct, (), 0.0, 0.0, None, (), **fields)
    object.__setattr__(samples, "dataset", result)
    return samples
