"""What the compiler has done in this process, for callers that must not import it to ask."""

import threading
from collections.abc import Callable


class _Clock(threading.local):
    seconds = 0.0


# The time that the calling thread has spent compiling, or loading compiled code.
compile_clock = _Clock()
# Each is called whenever a compilation begins.
compile_listeners: list[Callable[[], None]] = []
