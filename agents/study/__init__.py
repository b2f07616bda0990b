"""Experiments over problems, agents and seeds, and their report."""
