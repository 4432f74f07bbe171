"""Where flags get verdicts, a refit trains on the latest week before it is mature."""

import numpy as np
import pytest

from stream_icp.feedback.events.sampling import is_reserved
from stream_icp.training.reviewed import review_delay
from stream_icp.training.updates import refit
from tests.feedback.helpers import DAY, by_id, serve
from tests.stores import payments

PAYMENTS = payments(12)


@pytest.mark.parametrize("reviewed", [True, False])
def test_the_latest_week_trains_whole_only_if_its_flags_have_verdicts(raw, reviewed):
    options = {"keep_events": 90 * DAY, "budget": 8}
    log = serve(raw, PAYMENTS, **options)
    flagged = {flag["id"] for flag in log.read("flags")}
    flags = [each for each in PAYMENTS if each.event["id"] in flagged]
    serve(raw, labels=by_id(flags if reviewed else flags[::2]), log=log, **options)
    assert review_delay(raw) == (DAY / 4 if reviewed else None)

    trained = set(raw.folder(refit(raw)).traffic().inliers.ids)
    ids = [each.event["id"] for each in PAYMENTS[len(PAYMENTS) // 2 : -len(PAYMENTS) // 10]]
    may_train = {each for each in np.extract(~is_reserved(ids), ids) if each not in flagged}
    assert (may_train <= trained) == reviewed
    assert trained.isdisjoint(np.extract(is_reserved(ids), ids))
