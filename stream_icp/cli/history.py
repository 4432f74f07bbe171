"""The settings that say what the columns of history are."""

from typing import Literal

from pydantic import BaseModel

from stream_icp.cli.words import Words
from stream_icp.durations import Duration


class HistorySettings(BaseModel):
    """Shared by `fit` and `evaluate`."""

    label: str | None = None
    id: str | None = None
    ignore: Words = ()
    time: str | None = None
    entity: str | None = None
    amount: str | None = None
    watch: Words = ()
    label_delay: Duration | None = None
    blank_label: Literal["skip", "inlier"] | None = None
