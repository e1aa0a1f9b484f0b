"""Looking inside traced JAX functions: closures as data, proofs of sameness, and precision."""

from .float_modes import plain_numerics, precision
from .keys import as_data, is_key, with_keys
from .memory import Memory
from .staging import (
    CALLS,
    bind,
    depends_on,
    digest,
    equations,
    hoist,
    is_proven,
    is_traced,
    programs,
    shapes_of,
    stage,
)
from .threefry import threefry_hash
