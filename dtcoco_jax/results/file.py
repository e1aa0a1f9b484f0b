"""Labelled results as a netCDF file."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

import xarray as xr

from .. import __version__
from ..errors import InputError

FORMAT_VERSION = 1
_LIBRARIES = ("jax", "jaxlib", "jaxopt", "llvmlite", "optax", "numpy", "xarray")


def library_versions() -> dict[str, str]:
    own = {"python": platform.python_version(), "dtcoco-jax": __version__}
    return own | {name: version(name) for name in _LIBRARIES}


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


def check_format(found: object, path: os.PathLike[str]) -> None:
    if found is None or not str(found).isdigit():
        raise InputError(f"{path} was not written by dtcoco: it has no format version.")
    if int(str(found)) > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {found}, but this release reads only up to "
            f"{FORMAT_VERSION}. Upgrade dtcoco-jax to open it."
        )
