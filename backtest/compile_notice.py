"""One line on standard error that explains the wait while kernels compile."""

from collections.abc import Callable
from functools import cache

from backtest.messages import tell


@cache
def print_notice() -> None:
    """Print the line, once in a process."""
    tell("Compiling the numerical kernels. That takes a while, but later calls reuse them.")


_announce: Callable[[], object] = print_notice


def announce_compiling() -> None:
    _announce()


def redirect_notice(announce: Callable[[], object]) -> None:
    """Call `announce` in place of printing. A worker uses this to leave the line to the client."""
    global _announce
    _announce = announce
