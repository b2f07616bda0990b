"""The noise after each decision, in NumPy."""
