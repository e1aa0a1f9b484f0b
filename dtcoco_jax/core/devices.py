"""Whether JAX has a device to run on."""

import os

import jax

from ..errors import InputError


def require_device() -> None:
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        raise InputError(
            f"JAX found no device for JAX_PLATFORMS={os.environ.get('JAX_PLATFORMS', '')}. Unset "
            'it to use the CPU; or, with an NVIDIA GPU, install the extra: pip install ".[cuda]".'
        ) from error
