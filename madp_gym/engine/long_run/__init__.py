"""Exact values with no horizon: discounted, total and average."""
