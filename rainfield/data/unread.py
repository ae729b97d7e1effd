"""A storm whose radar stays in its file, and is read a part at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from rainfield.data.layout import validated
from rainfield.data.storm import Storm
from rainfield.errors import RainfieldError

READ_FAULTS = (OSError, RuntimeError, ValueError, KeyError, AttributeError, OverflowError)


class UnreadStorm(Storm):
    """Some scans of an open file called `name`. The radar's values are checked as they are read."""

    def __init__(
        self, dataset: xr.Dataset, name: str, until: Any = None, last: int | None = None
    ) -> None:
        frame = validated(dataset, radar=False)
        stored = dataset["radar"].variable.transpose("time", "y", "x")
        places = pd.Index(dataset["time"].values).get_indexer(frame["time"].values)
        values = indexing.LazilyIndexedArray(_Scans(stored, places, name))
        self.name = name
        self._dataset = frame.assign(radar=xr.Variable(stored.dims, values, stored.attrs))
        self._dataset = self._dataset.isel(time=self._kept(until, last))

    def read(self) -> Storm:
        """All of it in memory."""
        with reporting_damage(self.name):
            dataset = self.dataset.load()
        try:
            return Storm(dataset)
        except RainfieldError as error:
            raise RainfieldError(f"{self.name}: {error}") from error


@contextmanager
def reporting_damage(name: object) -> Iterator[None]:
    """Around reads of one of rainfield's files, so that a library's failure names the file."""
    try:
        yield
    except RainfieldError:
        raise
    except READ_FAULTS as error:
        raise RainfieldError(
            f"Cannot read {name}: it is damaged, or not NetCDF or Zarr ({error}). Copy or make it "
            "again; `rainfield prepare` reads other formats."
        ) from error


class _Scans(BackendArray):
    """The stored scans at these `places`, and a missing scan wherever that is -1."""

    def __init__(self, stored: xr.Variable, places: np.ndarray, name: str) -> None:
        self.stored = stored
        self.places = places
        self.name = name
        self.shape = (len(places), *stored.shape[1:])
        widened = stored.dtype.kind in "iu"
        self.dtype = np.dtype(float) if widened else stored.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        places = np.atleast_1d(self.places[key[0]])
        with reporting_damage(self.name):
            found = self.stored[places[places >= 0], *key[1:]].values
        values = found.astype(self.dtype, copy=False)
        if len(found) < len(places):
            values = np.full((len(places), *found.shape[1:]), np.nan, self.dtype)
            values[places >= 0] = found
        return values if isinstance(key[0], slice) else values[0]
