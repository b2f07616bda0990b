"""The plumbing under every compiled loop. Internal: nothing here knows about decision problems."""

from madp_gym.engine.native.internals import require_internals

require_internals()
