"""Turning frozen Python functions into one function that numba can compile. Internal.

`program` lists what the functions read, and lays the floats and arrays out as `data`. `inlining`
works from bytecode, never from source: it follows every call, settles what is known beforehand,
and puts the checked operations of `arithmetic` in place of numba's.
"""
