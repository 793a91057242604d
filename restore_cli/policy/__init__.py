"""`auto`: what to do with a picture, and why. It has no solver of its own."""

from restore_cli.policy.choose import choose
from restore_cli.policy.plan import Plan, Wishes

__all__ = ["Plan", "Wishes", "choose"]
