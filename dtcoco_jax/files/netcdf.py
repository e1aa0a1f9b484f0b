"""Writing labelled arrays as a netCDF file."""

import sys
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from .atomic import atomic_write

_WRITING = threading.Lock()
"""Two writers that take turns at HDF5's own lock need far longer than one after the other."""


def tree_image(tree: xr.DataTree) -> Any:
    # Through a Python file, a full disk is an ordinary OSError; HDF5's own writer can crash on it.
    # With a Dask client about, xarray would ask the cluster for a lock on this private buffer.
    dask = sys.modules.get("dask")
    with _WRITING, dask.config.set(scheduler="synchronous") if dask else nullcontext():
        return tree.to_netcdf(engine="h5netcdf")


def write_tree(tree: xr.DataTree, path: Path) -> None:
    image = tree_image(tree)
    with atomic_write(path) as temporary:
        temporary.write_bytes(image)
