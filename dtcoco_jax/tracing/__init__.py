"""Looking inside traced JAX functions: closures as data, proofs of sameness, and precision."""

from .effects import Effects, effects_of
from .fingerprints import hashed
from .float_modes import in_float64, plain_numerics, precision
from .jaxprs import (
    CALLS,
    Tree,
    bind,
    bodies,
    carry_of,
    depends_on,
    equations,
    is_traced,
    reached,
    shapes_of,
)
from .keys import as_data, generator_of, is_key, with_keys
from .memory import Memory
from .quick import quick_jit
from .snapshots import Snapshot, Use, copied, snapshot, snapshots_for
from .staging import digest, hoist, is_proven, is_staged, programs, spelling, stage
from .stale import is_jaxs_own
from .threefry import threefry_hash
