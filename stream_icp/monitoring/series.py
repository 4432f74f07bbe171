"""The current value of each metric, in a form that is cheap to update a batch at a time."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.utils import floatToGoString

from stream_icp.observer import Name

MAX_FIELDS = 500
"""Fields past this many get no series of their own, however wide the schemas of the models adopted."""
P_VALUE_BUCKETS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, 1800.0)
ANSWER_BUCKETS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 5.0)


class _Histogram:
    """Takes a whole batch at once, which the client library's histogram cannot."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self._bounds = np.array(bounds)
        self._counts = np.zeros(len(bounds) + 1, dtype=np.int64)
        self._sum = 0.0

    def add_each(self, values: NDArray[np.float64]) -> None:
        self._counts += np.bincount(self._bounds.searchsorted(values), minlength=len(self._counts))
        self._sum += float(values.sum())

    def add_repeated(self, value: float, times: int) -> None:
        self._counts[self._bounds.searchsorted(value)] += times
        self._sum += value * times

    def family(self, name: Name) -> Metric:
        bounds = map(floatToGoString, [*self._bounds, np.inf])
        buckets = list(zip(bounds, self._counts.cumsum().tolist(), strict=True))
        return HistogramMetricFamily(name.exposed, name.description, buckets=buckets, sum_value=self._sum)


class Series:
    """Not safe across threads. A metric without labels starts at zero; one with labels, when it is first given."""

    def __init__(self) -> None:
        self.histograms = {
            Name.P_VALUE: _Histogram(P_VALUE_BUCKETS),
            Name.LATENCY_SECONDS: _Histogram(LATENCY_BUCKETS),
            Name.SERVE_LATENCY_SECONDS: _Histogram(ANSWER_BUCKETS),
        }
        self._values: dict[Name, dict[tuple[str, ...], float]] = {
            name: {} if name.labels else {(): 0} for name in Name if name not in self.histograms
        }

    def set(self, name: Name, value: float, *labels: str) -> None:
        self._values[name][labels] = float(value)

    def add(self, name: Name, amount: float, *labels: str) -> None:
        values = self._values[name]
        values[labels] = values.get(labels, 0.0) + amount

    def replace(self, name: Name, values: Mapping[tuple[str, ...], float]) -> None:
        self._values[name] = dict(values)

    def set_by_field(self, name: Name, values: Mapping[str, float]) -> None:
        """Replace all of a metric's series."""
        self._values[name].clear()
        self.add_by_field(name, values)

    def add_by_field(self, name: Name, amounts: Mapping[str, float]) -> None:
        values = self._values[name]
        for field, amount in amounts.items():
            # A lone surrogate in a field's name would make the whole page unencodable.
            labels = (field if field.isascii() else field.encode(errors="backslashreplace").decode(),)
            if labels in values or len(values) < MAX_FIELDS:
                values[labels] = values.get(labels, 0.0) + amount

    def family(self, name: Name) -> Metric:
        """A copy of a metric, for the client library to write out."""
        if name in self.histograms:
            return self.histograms[name].family(name)
        kind = CounterMetricFamily if name.kind == "counter" else GaugeMetricFamily
        family = kind(name.exposed, name.description, labels=name.labels)
        for labels, value in self._values[name].items():
            family.add_metric(labels, value)
        return family
