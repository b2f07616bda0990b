"""Solvers that visit every state."""
