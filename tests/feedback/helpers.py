"""Labels by id, and an observer that notes what the store's side reports."""

from collections import Counter, defaultdict
from itertools import groupby

from stream_icp.observer import Name, Observer
from tests.stores import messages
from tests.streaming.memory import KeyedConnector, Log, drain, worker

DAY = 86_400
NO_REFITS = {"refit_after": 10**9, "refit_seconds": 1e12}


class Notes(Observer):
    """What each counter has come to, and each value that a gauge has had."""

    def __init__(self):
        self.totals, self.values = Counter(), defaultdict(list)
        self.recalibrations = []

    def count(self, name, amount=1, *labels):
        self.totals[name, *labels] += amount
        if name is Name.RECALIBRATIONS_TOTAL:
            self.recalibrations += labels

    def gauge(self, name, value, *labels):
        self.values[name, *labels].append(value)

    def total(self, name, *labels):
        return self.totals[name, *labels]

    def latest(self, name, *labels, default=0):
        return [default, *self.values[name, *labels]][-1]

    @property
    def reviewed(self):
        return [self.total(Name.REVIEWED_FLAGS_TOTAL, verdict) for verdict in ("confirmed", "false")]

    @property
    def waiting(self):
        return self.latest(Name.WAITING_LABELS)

    @property
    def expired(self):
        return self.total(Name.EXPIRED_LABELS_TOTAL)

    @property
    def contradicted(self):
        return self.total(Name.CONTRADICTED_LABELS_TOTAL)

    @property
    def held(self):
        return [number for number, _ in groupby(self.values[Name.HELD_VERSION,]) if number]

    def checks(self, writing):
        return self.values[Name.STORE_WRITABLE, writing]


def by_id(transactions, **changes):
    return [{"id": each.event["id"], "is_fraud": int(bool(each.fraud))} | changes for each in transactions]


def serve(store, events=(), labels=(), log=None, **options):
    """Let a new worker take some labels and then some events, with no refit unless asked."""
    log = log or Log()
    log.labels += messages(labels)
    log.send(messages(each.event for each in events))
    drain(*worker(store, log, kind=KeyedConnector, **NO_REFITS | options))
    return log


def files_of(store):
    return {path: path.read_bytes() for path in store.path.rglob("*") if path.is_file() and path.suffix != ".lock"}
