"""The process in which a worker refits: `python -m stream_icp.streaming.refit_process STORE`."""

import os
import sys
import threading
from pathlib import Path

NOTHING_TO_DO = 3
"""The exit status when another worker has learned the labels meanwhile, or the operator has set them aside."""


def main(path: Path) -> int:
    """Refit, and on failure print one line that holds no field value."""
    os.nice(10)  # before the imports, which are a good part of a small refit
    threading.Thread(target=_end_with_worker, daemon=True).start()
    from stream_icp.errors import StreamICPError
    from stream_icp.store.store import Store, SupersededError
    from stream_icp.training.updates import refit

    store = Store(path)
    try:
        with store.making():
            if not store.pending().changes:
                return NOTHING_TO_DO
            refit(store)
    except SupersededError:
        return NOTHING_TO_DO
    except (StreamICPError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    except Exception as error:
        print(f"{type(error).__name__}; run `stream-icp refit` on the store to see more", file=sys.stderr)
        return 1
    return 0


def _end_with_worker() -> None:
    """The worker holds the other end of standard input, so that closes however the worker dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
