"""Events whose time lies far in the future, such as 2099. They are scored, but say nothing of how far a stream is."""

import time

from stream_icp.features.decay import DAY


def latest_believable(typical: float) -> float:
    """The latest time to believe, in a stream whose recent events have this one. A simulation may outrun the wall."""
    return max(time.time() + DAY, typical + 30 * DAY)
