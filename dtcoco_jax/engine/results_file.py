"""Labelled results as a netCDF file."""

import os
import sys
from contextlib import nullcontext
from pathlib import Path

import xarray as xr

from ..errors import InputError
from ..files.atomic import atomic_write

FORMAT_VERSION = 1


def write_tree(tree: xr.DataTree, path: Path) -> None:
    # Through a Python file, a full disk is an ordinary OSError; HDF5's own writer can crash on it.
    # With a Dask client about, xarray would ask the cluster for a lock on this private buffer.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        image = tree.to_netcdf(engine="h5netcdf")
    with atomic_write(path) as temporary:
        temporary.write_bytes(image)


def read_tree(path: Path) -> xr.DataTree:
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as opened:
            check_format(opened.attrs.get("format_version"), path)
            return opened.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path} is damaged or is not a netCDF file ({error}). Run its sweep again."
        ) from error


def check_format(version: object, path: os.PathLike[str]) -> None:
    if version is None or not str(version).isdigit():
        raise InputError(f"{path} was not written by dtcoco: it has no format version.")
    if int(str(version)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this release reads only up to "
            f"{FORMAT_VERSION}. Upgrade dtcoco-jax to open it."
        )
