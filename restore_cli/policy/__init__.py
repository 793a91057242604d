"""`auto`: what to do with a picture, and why. It only fills in the request."""

from restore_cli.policy.choose import Policy, may_choose_floats, with_aperture, with_floats, with_weight
