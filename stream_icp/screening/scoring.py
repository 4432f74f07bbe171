"""One loaded version at work: it reads messages, and scores features."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StreamICPError
from stream_icp.features.entities import amount_reader, usable
from stream_icp.inputs.messages.absence import AbsenceWatch
from stream_icp.inputs.messages.decoder import Decoded, Decoder
from stream_icp.inputs.options import AUTOMATIC, ReadOptions
from stream_icp.inputs.rejection import Cause, Rejection
from stream_icp.inputs.rows import Rows
from stream_icp.models.reasons import Explainer
from stream_icp.screening.forecast import Forecast
from stream_icp.screening.ranking import Ranking
from stream_icp.screening.settings import Priority
from stream_icp.screening.terms import OnlineTerms
from stream_icp.store.version import Version


class Scorer:
    """A version with its decoder."""

    def __init__(self, version: Version, reading: ReadOptions = AUTOMATIC) -> None:
        self.version = version
        self.number = version.number
        self.digest = version.manifest.digest[:12]
        self.pipeline = version.pipeline
        self.schema = version.pipeline.schema
        self.amounts = amount_reader(self.schema)
        self.decoder = Decoder(self.schema, reading)
        usually_missing = {column.name: column.usual.get("missing", 0.0) for column in version.columns}
        self.absence = AbsenceWatch(self.schema, reading, usually_missing)
        self._rankings: dict[Priority, Ranking] = {}
        self._forecasts: dict[tuple[Priority, float, bool], Forecast] = {}

    @cached_property
    def explainer(self) -> Explainer:
        return Explainer(self.pipeline, self.version.calibration_rows)

    def ranking(self, priority: Priority) -> Ranking:
        if priority not in self._rankings:
            self._rankings[priority] = Ranking(self.version, priority)
        return self._rankings[priority]

    def forecast(self, terms: OnlineTerms) -> Forecast:
        """What the version's calibration inliers say of the queue that these terms make."""
        key = terms.priority, terms.cases, terms.budget is not None
        if key not in self._forecasts:
            self._forecasts[key] = Forecast.of(self.version, self.ranking(terms.priority), *key[1:])
        return self._forecasts[key]

    def read(self, messages: Sequence[bytes | None]) -> Decoded:
        """Decode events, and reject as well those whose features cannot be computed. It changes no state."""
        decoded = self.decoder.decode(messages)
        if not (failures := usable(self.schema, decoded.rows)):
            return decoded
        rejections = decoded.rejections | {decoded.kept[row]: why for row, why in failures.items()}
        good = [row for row in range(len(decoded.kept)) if row not in failures]
        kept, ids = [decoded.kept[row] for row in good], [decoded.ids[row] for row in good]
        return replace(decoded, kept=kept, rows=decoded.rows.take(good), ids=ids, rejections=rejections)

    def score(self, rows: Rows) -> tuple[NDArray[np.float64], dict[int, Rejection]]:
        """The scores of features, and by row why any has none, but zeros. A batch is halved until those stand alone."""
        try:
            return self.pipeline.score(rows), {}
        except (ValueError, ArithmeticError) as error:
            if len(rows) <= 1:
                cause = error if isinstance(error, StreamICPError) else f"A model raised {type(error).__name__}."
                width = self.pipeline.score(rows.take(slice(0))).shape[1]
                return np.zeros((1, width)), {0: Rejection(Cause.UNSCORABLE, str(cause))}
        half = len(rows) // 2
        first, first_failures = self.score(rows.take(slice(half)))
        second, second_failures = self.score(rows.take(slice(half, None)))
        failures = first_failures | {half + row: rejection for row, rejection in second_failures.items()}
        return np.concatenate([first, second]), failures
