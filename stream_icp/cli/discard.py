"""`stream-icp discard`."""

from typing import Annotated, Any

import typer

from stream_icp.cli import flags
from stream_icp.cli.describe import say
from stream_icp.cli.settings import load_settings
from stream_icp.durations import read_moment, utc
from stream_icp.errors import InputError
from stream_icp.inputs.names import quoted
from stream_icp.plurals import counted


@flags.takes("store config")
def discard(
    labels: Annotated[bool, typer.Option("--labels", help="The labels that the store received in the span.")] = False,
    events: Annotated[bool, typer.Option("--events", help="The events whose own time lies in the span.")] = False,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help="Such as 2025-06-30T12:00Z.")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="The span's last moment.")] = None,
    **given: Any,
) -> None:
    """Take back the labels or the events of a span of time, and what was learned from them."""
    settings = load_settings(**given)
    if labels == events:
        raise InputError("Give either --labels or --events.")
    first, last = _moment(start, "--from"), _moment(end, "--to")
    if last <= first:
        raise InputError(f"--to must be after --from, and they are {utc(last)} and {utc(first)}.")

    from stream_icp.feedback.store import Store
    from stream_icp.training.discard import discard_events, discard_labels

    store, span = Store(settings.require("store")), f"from {utc(first)} to {utc(last)}"
    store.require()
    before = store.pointer().version
    if labels:
        done = discard_labels(store, first, last)
        say(f"Took back the labels received {span}, on {counted(done.taken, 'event')}.")
        if done.restored:
            say(f"The verdict that these labels replaced is back for {done.restored:,} of those.")
        if done.unchanged:
            say(f"The verdict stays for {done.unchanged:,} of those, since it also came before or after that span.")
    else:
        done = discard_events(store, first, last)
        say(f"Took back {counted(done.taken, 'event')} {span}. They no longer train or calibrate.")
    if done.went_back_to is None:
        say(
            f"Warning: version {before} may have learned from them, and no earlier one is left. Run `stream-icp refit` "
            "and, if it has been recalibrated since, `stream-icp recalibrate --recent`."
        )
    elif done.went_back_to != before:
        made = utc(store.folder(done.went_back_to).manifest().created)
        say(
            f"Version {before} may have learned from them, so version {done.went_back_to}'s models serve again. "
            f"They were made at {made}, and are the latest from before the mistake that the store still has."
        )
    if (active := store.pointer().version) != (done.went_back_to or before):
        say(f"Version {active} is active. It has profiles without those events, which workers take in place of theirs.")


def _moment(text: str | None, flag: str) -> float:
    if text is None:
        raise InputError(f"{flag} is missing. Give a time such as 2025-06-30T12:00Z.")
    try:
        return read_moment(text).timestamp()
    except ValueError:
        raise InputError(f"{flag} takes a time such as 2025-06-30T12:00Z, or Unix time, not {quoted(text)}.") from None
