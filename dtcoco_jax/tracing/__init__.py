"""Looking inside traced JAX functions: closures as data, proofs of sameness, and precision."""

from typing import TYPE_CHECKING

from ..lazy import exports

if TYPE_CHECKING:
    from .float_modes import precision
    from .staging import (
        CALLS,
        bind,
        depends_on,
        digest,
        equations,
        hoist,
        is_key,
        is_proven,
        is_traced,
        programs,
        shapes_of,
        stage,
    )
    from .threefry import threefry_hash
else:
    __getattr__, __all__ = exports(__name__, __file__)
