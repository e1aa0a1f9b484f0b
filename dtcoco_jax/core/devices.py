"""Whether JAX has a device to run on."""

import os
from typing import Any

import jax

from ..errors import InputError


def require_device() -> None:
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"JAX found no device for JAX_PLATFORMS={os.environ.get('JAX_PLATFORMS', '')}. Unset "
            "it to use the CPU; or, with an NVIDIA GPU, install the extra cuda12 or cuda13: "
            'pip install ".[cuda13]".'
        ) from error


def host_device() -> Any:
    """The CPU, for `jax.default_device`. None stands for the default device."""
    if jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
