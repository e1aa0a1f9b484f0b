"""The paper's experiment, with a verdict on each of its claims."""

from .experiment import reproduce
from .outcome import Reproduction
from .page import print_verdicts

__all__ = ["Reproduction", "print_verdicts", "reproduce"]
