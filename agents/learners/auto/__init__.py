"""AutoADP: approximate policy iteration on the value after a decision."""

from agents.learners.auto.agent import AutoADP

__all__ = ["AutoADP"]
