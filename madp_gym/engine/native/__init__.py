"""The plumbing under every compiled loop. Internal: nothing here knows about decision problems."""
