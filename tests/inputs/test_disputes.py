"""Labels as payment processors write them: with their own ids, times and spellings."""

import math

import msgspec
import numpy as np
import pytest

from stream_icp.inputs.messages.decoder import Decoder
from stream_icp.inputs.schema import Field
from tests.inputs.samples import SCHEMA, as_csv, as_json_lines, as_parquet, events_of, message

TIMED = msgspec.structs.replace(SCHEMA, label_time=Field("reported", "timestamp"))
FORMS = [as_csv, as_json_lines, as_parquet]
FEBRUARY = 1706745600.0


@pytest.mark.parametrize("form", FORMS)
def test_a_label_says_when_it_became_known(form):
    times = ["2024-02-01T00:00:00Z", None, "soon", "2024-02-01 02:00:00+01:00"]
    labels = [{"id": f"t{at}", "fraud": 1, "Reported": time} for at, time in enumerate(times)]
    decoded, _ = events_of(form(labels), TIMED, labelled=True)
    assert decoded.kept == [0, 1, 3]
    np.testing.assert_array_equal(decoded.label_times, [FEBRUARY, math.nan, FEBRUARY + 3600])
    assert decoded.rejections[2].detail == "The field 'reported' is not a date or a time."
    assert np.isnan(events_of(form(labels), SCHEMA, labelled=True)[0].label_times).tolist() == [True] * 4


def test_a_file_settles_the_order_of_its_label_times():
    decoded, _ = events_of("id,fraud,reported\na,1,01/02/2024\nb,1,13/02/2024\n", TIMED, labelled=True)
    assert decoded.label_times.tolist() == [FEBRUARY, FEBRUARY + 12 * 86400]


def test_an_event_is_not_refused_for_its_label_time():
    assert Decoder(TIMED).decode([message(reported="soon")] * 3).kept == [0, 1, 2]
    assert events_of("amount,currency,online,reported\n1,EUR,true,soon\n", TIMED)[0].kept == [0]
