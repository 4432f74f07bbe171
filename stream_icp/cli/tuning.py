"""What a process that screens events sets in the interpreter, once its model is loaded."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits


@contextmanager
def tuned_for_screening(batch_size: int) -> Iterator[None]:
    with threadpool_limits(1):  # a batch is too small to share out; more processes use more cores
        gc.freeze()  # or each full collection walks all that the imports made, and stalls the stream
        gc.set_threshold(4 * batch_size + 700)  # a batch's messages are gone before the collector looks
        sys.setswitchinterval(0.0005)  # each call into numpy may wait this long for a thread that loads a version
        yield
