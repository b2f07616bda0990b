"""Saved agents, and tables and pictures of them."""
