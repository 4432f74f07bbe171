"""What a worker or a server tells the outside. Metrics and their labels are public: add, never rename or remove."""

from collections.abc import Mapping
from enum import Enum

from stream_icp.conformal.arrays import Floats
from stream_icp.inputs.rejection import Cause
from stream_icp.screening.records import WindowRecord
from stream_icp.store.version import Version

PREFIX = "stream_icp_"


class Name(Enum):
    """Each metric: its type, help text and labels. It is exposed as the prefix and its name in lower case."""

    EVENTS_TOTAL = "counter", "Events scored."
    SKIPPED_EVENTS_TOTAL = "counter", "Offsets deleted before they were screened."
    RETRIED_EVENTS_TOTAL = "counter", "Events that repeated a recent id."
    JUDGED_EVENTS_TOTAL = "counter", "Events in closed windows."
    FLAGS_TOTAL = "counter", "Events flagged."
    EXPECTED_FALSE_FLAGS_TOTAL = "counter", "False flags to expect at the thresholds used."
    CASES_TOTAL = "counter", "Cases opened, by what their first flag asked for.", "action"
    EXPECTED_FALSE_CASES_TOTAL = "counter", "False cases that the calibration set forecasts at the thresholds used."
    REVIEWED_CASES_TOTAL = "counter", "Cases whose first flag got a label.", "verdict"
    BUDGET = "gauge", "Cases a day that the group may open for review, or 0 if it holds a level instead."
    BUDGET_LEFT = "gauge", "Cases that the group could open for review now."
    HELD_BACK_EVENTS_TOTAL = "counter", "Events that would have opened a case, had the budget not been spent."
    RESULT_MONEY = "gauge", "The amounts of the known frauds.", "fraud", "weeks"
    RESULT_FRAUDS = "gauge", "The known frauds.", "fraud", "weeks"
    RESULT_CASES = "gauge", "Cases, which are false until a flag of theirs is labelled fraud.", "verdict", "weeks"
    RESULT_DAYS = "gauge", "The days that those three cover.", "weeks"
    REVIEWED_FLAGS_TOTAL = "counter", "Flags that got a label.", "verdict"
    THRESHOLD_PRICE = "gauge", "What verdicts multiply the cost of a threshold by."
    THRESHOLD_AT_CEILING = "gauge", "1 while the ceiling keeps `online` from a looser threshold."
    WINDOWS_TOTAL = "counter", "Windows closed.", "closed_by"
    FLAGGED_WINDOWS_TOTAL = "counter", "Windows closed with at least one flag."
    DEAD_LETTERS_TOTAL = "counter", "Unusable messages.", "input", "cause"
    DEAD_LETTER_RATIO = "gauge", "Share of dead letters among the latest event messages."
    P_VALUE = "histogram", "P-values of scored events."
    LATENCY_SECONDS = "histogram", "For each event, the time from the oldest event of its batch to the commit."
    CONSUMER_LAG = "gauge", "Offsets of this worker's partitions without committed outputs."
    PARTITIONS = "gauge", "Event partitions that this worker reads."
    COMMIT_FAILURES_TOTAL = "counter", "Commits that failed and whose work is done again."
    CONNECTED = "gauge", "1 while the broker is reachable."
    REGISTRY_REACHABLE = "gauge", "0 while messages wait for the schema registry."
    STORE_WRITABLE = "gauge", "0 while writes to the store fail.", "writing"
    HEALTHY = "gauge", "1 while /healthz passes."
    READY = "gauge", "1 while /readyz passes."
    RUN_INFO = "gauge", "Always 1.", "procedure", "connector"
    ALPHA = "gauge", "The false discovery rate level."
    WINDOW_SIZE = "gauge", "Events in a full window."
    MIN_FLAGS = "gauge", "The fewest flags that a full window can raise, other than none."
    CALIBRATION_SIZE = "gauge", "Calibration inliers of the model in use."
    MODEL_VERSION = "gauge", "The model version that judges new windows."
    MODEL_DIGEST = "gauge", "The first 48 bits of that version's digest."
    GROUP_AGREES = "gauge", "0 while another worker serves a version that this store lacks."
    HELD_VERSION = "gauge", "The version that waits for approval, or 0."
    MODEL_AGE_SECONDS = "gauge", "Time since that version was made."
    MODEL_REFUSALS_TOTAL = "counter", "Times that the store's active version could not be loaded."
    LABELS_TOTAL = "counter", "Labels stored.", "label"
    WAITING_LABELS = "gauge", "Labels that wait for their event."
    EXPIRED_LABELS_TOTAL = "counter", "Labels that waited in vain."
    CONTRADICTED_LABELS_TOTAL = "counter", "Labels refused, as their fields contradict the event with their id."
    STALE_LABELS_TOTAL = "counter", "Labels that changed nothing, as their event has another with a later time."
    LABEL_SURGE = "gauge", "Fraud labels of the last 24 hours on days that have ten times their usual number."
    FORGOTTEN_LABELS_TOTAL = "counter", "Labels that no longer train, because of `max_labels`."
    LABEL_DELAY_SECONDS = "gauge", "How long labels take to come."
    OLDEST_KEPT_EVENT_AGE_SECONDS = "gauge", "Age of the oldest kept event."
    CROWDED_OUT_FILES_TOTAL = "counter", "Files of kept events deleted early, for lack of room."
    REFITS_TOTAL = "counter", "Refits that this worker ran.", "outcome"
    REFIT_SECONDS_TOTAL = "counter", "Time taken by those refits."
    RECALIBRATIONS_TOTAL = "counter", "Unattended recalibrations.", "outcome"
    PROFILES = "gauge", "Entity profiles in memory."
    DROPPED_PROFILES_TOTAL = "counter", "Profiles moved from memory to a temporary file."
    MISKEYED_EVENTS_TOTAL = "counter", "Events not keyed by their entity."
    DRIFT_ALARM = "gauge", "1 while small p-values are more frequent than calibration allows."
    DRIFT_RATIO = "gauge", "Recent rate of small p-values over the rate that calibration predicts."
    FIELD_DRIFT = "gauge", "1 while a field's values differ from those of the calibration inliers.", "field"
    FIELD_ABSENT = "gauge", "1 while most recent events lack a field.", "field"
    FIELD_BROKEN = "gauge", "1 while a field has another unit, sign or precision, or almost no known id.", "field"
    FIELD_FACTOR = "gauge", "What a broken field's values have been multiplied by.", "field"
    MISSING_VALUES_TOTAL = "counter", "Scored events that lacked a field.", "field"
    UNSEEN_CATEGORIES_TOTAL = "counter", "Scored events with a category that training never saw.", "field"
    SERVE_REQUESTS_TOTAL = "counter", "Requests to screen an event.", "status"
    SERVE_ANSWERS_TOTAL = "counter", "Events answered, not counting repeats.", "action"
    SERVE_LATENCY_SECONDS = "histogram", "For each answer, the time from the request's headers."
    SERVE_STALE_SECONDS = "gauge", "Time since a replica last had all of the topic's events."

    def __init__(self, kind: str, description: str, *labels: str) -> None:
        self.kind = kind
        self.description = description
        self.labels = labels

    @property
    def exposed(self) -> str:
        return PREFIX + self.name.lower()


class Observer:
    """Ignores everything; subclass it to listen. It hears of committed work only, and the loop asks it nothing."""

    def count(self, name: Name, amount: float = 1, *labels: str) -> None:
        """A counter has risen."""

    def gauge(self, name: Name, value: float, *labels: str) -> None:
        """A gauge has a new value."""

    def by_field(self, name: Name, values: Mapping[str, float]) -> None:
        """How much a counter has risen for some fields, or all the values of a gauge."""

    def stepped(self) -> None:
        """The loop went round once, with or without messages."""

    def commit_ended(self, failed: bool) -> None:
        """A commit took effect, or else its work will be done again."""

    def scored(self, p_values: Floats, latency: float) -> None:
        """Scores were committed, `latency` seconds after the oldest of their events was sent (or else read)."""

    def window_closed(self, window: WindowRecord) -> None:
        """A window's decision was committed."""

    def dead_letters(self, cause: Cause, count: int, of_labels: bool) -> None:
        """Unusable events, or unusable labels, were committed as dead letters."""

    def version_adopted(self, version: Version, min_flags: int) -> None:
        """New windows are judged by `version`; a full window needs `min_flags`."""
