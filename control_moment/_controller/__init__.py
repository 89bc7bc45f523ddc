"""The controller to run: the compensator, a path for the set points, and anti-windup."""

from .assembly import build_controller, loop_bandwidth
from .steady_limits import near_future, warn_unless_held

__all__ = ["build_controller", "loop_bandwidth", "near_future", "warn_unless_held"]
