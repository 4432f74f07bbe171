"""Labels by id, and an observer that notes what the store's side reports."""

from collections import defaultdict

import numpy as np

from stream_icp.streaming.observer import Observer
from tests.stores import messages
from tests.streaming.memory import KeyedConnector, Log, drain, worker

DAY = 86_400
NO_REFITS = {"refit_after": 10**9, "refit_seconds": 1e12}


class Notes(Observer):
    def __init__(self):
        self.reviewed, self.waiting, self.expired = np.zeros(2, int), 0, 0
        self.contradicted = 0
        self.prices, self.recalibrations, self.held, self.checks = [], [], [], defaultdict(list)

    def flags_reviewed(self, true, false):
        self.reviewed += (true, false)

    def labels_unmatched(self, waiting, expired):
        self.waiting, self.expired = waiting, self.expired + expired

    def labels_contradicted(self, count):
        self.contradicted += count

    def price_changed(self, price):
        self.prices.append(price)

    def recalibration_ended(self, outcome):
        self.recalibrations.append(outcome)

    def version_held(self, number):
        self.held.append(number)

    def store_checked(self, writing, works):
        self.checks[writing].append(works)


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
