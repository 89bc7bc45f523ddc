"""The controller to run: the compensator, a path for the set points, and anti-windup."""

from .assembly import build_controller, warn_unless_held

__all__ = ["build_controller", "warn_unless_held"]
