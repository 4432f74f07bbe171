"""What the feedback loop tells the outside about itself."""

from typing import Literal

StoreUse = Literal["labels", "events", "pool"]


class FeedbackObserver:
    """A listener that ignores everything. It lets metrics hear of labels and verdicts without being imported here."""

    def store_checked(self, writing: StoreUse, works: bool) -> None:
        """Whether the latest attempt to write such things to the store succeeded."""

    def flags_reviewed(self, true: int, false: int) -> None:
        """Labels were matched to flags. One worker of a group reports each."""

    def price_changed(self, price: float) -> None:
        """What verdicts now multiply the cost of a threshold by."""

    def labels_unmatched(self, waiting: int, expired: int) -> None:
        """How many labels now wait for their event, and how many have just been given up."""

    def labels_contradicted(self, count: int) -> None:
        """So many labels were not joined, because their fields contradict the event that has their id."""

    def labels_forgotten(self, count: int) -> None:
        """So many labels have just stopped training, because there are more than `max_labels`."""

    def kept_events_checked(self, oldest_age: float, label_delay: float, crowded_out: int) -> None:
        """The oldest kept event's age and the time that labels take, in seconds; and the files deleted for room."""
