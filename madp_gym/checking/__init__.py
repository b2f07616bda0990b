"""Checks on a problem and on the directions that it declares."""
