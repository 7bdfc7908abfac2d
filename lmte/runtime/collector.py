"""Keep Python's collector of cycles out of work that makes many objects and frees few.

It would take a fifth of the time of importing, of compiling, and of recording a model.
"""

from __future__ import annotations

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def paused(lasting: bool = False) -> Iterator[None]:
    """`lasting` says that what is made will stay, so that it need not be examined afterwards either."""
    # Pauses in several threads could overlap for ever.
    pausing = gc.isenabled() and threading.current_thread() is threading.main_thread()
    if not pausing:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if lasting and not gc.get_freeze_count():
            # This moves every object to the oldest generation without looking at it.
            gc.freeze()
            gc.unfreeze()
        gc.enable()
