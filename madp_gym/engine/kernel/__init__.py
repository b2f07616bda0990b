"""The transition kernel in use: sampling, single expectations and whole-table sweeps. Internal."""
