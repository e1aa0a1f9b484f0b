"""Reading and checking a spec. Nothing here imports JAX or NumPy, so errors come at once."""

from .catalogue import ALGORITHMS, BENCHMARKS, SCENARIOS, WRAPPERS
from .document import Source, as_toml
from .model import AlgorithmSpec, DelayModel, ScenarioSpec, Spec, Trace, TuneSpec, UserCode
from .narrowing import narrowed, rewritten, with_value
from .parsing import check_delays, parse, read_spec
from .trace_options import DELAY_OPTIONS, TRACE_OPTIONS, offer
from .user_code import code_digests, run_user_code, scenario_error, user_error
from .values import REAL, Axis, flag
