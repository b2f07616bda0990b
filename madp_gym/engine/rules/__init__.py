"""A problem's decision step behind one calling convention, the `Query`. Internal.

Three engines answer queries: `compiled` for functions that numba accepts, `interpreted` for any
other, and `tabular` for arrays.
"""
