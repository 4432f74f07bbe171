"""Store the labels of a file, which may be one that `review` wrote."""

import logging
import time
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path

from stream_icp.cli.describe import say
from stream_icp.cli.review_file import TICKET, reply_schema
from stream_icp.cli.settings import Settings
from stream_icp.errors import InputError
from stream_icp.feedback.clocks import Due
from stream_icp.feedback.labels.intake import LabelIntake, ReadLabels
from stream_icp.feedback.review import labels_for
from stream_icp.feedback.service import most_labels
from stream_icp.feedback.store import Store
from stream_icp.feedback.update import CONTRADICTED, STALE, PoolUpdate, why_unmatched
from stream_icp.inputs.files.events import read_events
from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.options import ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.inputs.schema import Schema
from stream_icp.plurals import counted
from stream_icp.store.disk import open_private
from stream_icp.store.examples import id_text
from stream_icp.streaming.connector import Batch
from stream_icp.streaming.outputs.dead_letters import causes_in, dead_letter

logger = logging.getLogger(__name__)

_UNKNOWN_ROW = Rejection(Cause.INVALID_VALUE, f"Its {TICKET} names no calibration row that this store still has.")


def store_labels(store: Store, path: str, settings: Settings) -> None:
    """Unusable labels become dead letters in the store, and rows with a blank label are passed over."""
    schema, options = store.active().manifest().schema, settings.part(ReadOptions)
    reply, intake = reply_schema(schema), LabelIntake(schema, options)
    replying = replace(options, label_id=None, fraud_when=(), clear_when=())
    reviewed = _is_review(path, reply, replying)
    messages = read_events(path, reply if reviewed else schema, replying if reviewed else options, labelled=True)
    read = outliers = inliers = blank = skipped = unusable = 0
    first_problem = last_skipped = ""
    while chunk := list(islice(messages, settings.batch_size)):
        origins = [origin for _, origin in chunk]
        batch = Batch(path, 0, list(range(read, read + len(chunk))), [value for value, _ in chunk], origins)
        if reviewed := reviewed or _has_tickets(batch.values):
            taken = _read_reviewed(store, Decoder(reply, replying), batch)
        else:
            taken = intake.read(batch.values)
        if taken.labels:
            store.inbox.put(taken.delivery(time.time()))
        read, blank = read + len(chunk), blank + len(taken.blank)
        outliers, inliers = outliers + taken.outliers, inliers + taken.inliers
        other_kinds = [at for at, why in taken.rejections.items() if why.cause is Cause.SKIPPED]
        skipped, passed_over = skipped + len(other_kinds), {*taken.blank, *other_kinds}
        last_skipped = taken.rejections[other_kinds[-1]].detail if other_kinds else last_skipped
        if causes := causes_in(batch, {at: why for at, why in taken.rejections.items() if at not in passed_over}):
            with open(store.dead_letters, "ab", opener=open_private) as file:
                file.writelines(dead_letter(batch, index, why, None) + b"\n" for index, why in causes.items())
            index, unusable = min(causes), unusable + len(causes)
            first_problem = first_problem or f"line {origins[index].line}: {causes[index].detail}"
    if not outliers + inliers:
        problem = f"its column {schema.label} is blank." if blank else "it has no rows."
        problem = first_problem or (f"Skipped: {skipped:,}. The last: {last_skipped}" if skipped else problem)
        raise InputError(f"{path} holds no usable label; {problem}")
    if first_problem:
        logger.warning(
            "%s went to %s. The first, at %s", counted(unusable, "unusable label"), store.dead_letters, first_problem
        )
    stored = f"Labels stored: {counted(outliers, 'outlier')}, {counted(inliers, 'inlier')}."
    say(stored + f" Rows left blank: {blank:,}." * bool(blank))
    if skipped:
        say(f"Skipped: {counted(skipped, 'message')} meeting no --fraud-when or --clear-when.")


def join_labels(store: Store, settings: Settings) -> None:
    """Bring every label into effect, and say how many cannot train."""
    limit = most_labels(store, settings.max_labels) if settings.labels else None
    status = PoolUpdate(store).run(Due(label_time=time.time()), time.time(), limit)
    if status.newly_contradicted:
        logger.warning(CONTRADICTED, status.newly_contradicted)
    if status.newly_stale:
        logger.warning(STALE, status.newly_stale)
    if status.surge:
        logger.warning("%s", status.surge.advice)
    if status.waiting:
        why = why_unmatched(bool(store.kept.files()), store.kept.some_expired)
        logger.warning("Labels that wait for their event and do not train yet: %d. %s", status.waiting, why)


def _is_review(path: str, reply: Schema, options: ReadOptions) -> bool:
    if not Path(path).is_file():  # a pipe can be read only once
        return False
    try:
        with closing(read_events(path, reply, options, labelled=True)) as messages:
            return _has_tickets([value for value, _ in islice(messages, 20)])
    except InputError:
        return False


def _has_tickets(values: list[bytes | None]) -> bool:
    return any(value and f'"{TICKET}":'.encode() in value.lower() for value in values[:20])


def _read_reviewed(store: Store, decoder: Decoder, batch: Batch) -> ReadLabels:
    decoded = decoder.decode_labels(batch.values)
    tickets = [id_text(each).strip().lower() for each in decoded.ids]
    found, labels, rejections = labels_for(store, tickets), [], dict(decoded.rejections)
    for index, ticket, outlier in zip(decoded.kept, tickets, decoded.labels.tolist(), strict=True):
        if ticket in found:
            labels.append(found[ticket]._replace(outlier=outlier))
        else:
            rejections[index] = _UNKNOWN_ROW
    return ReadLabels(labels, rejections, decoded.blank)
