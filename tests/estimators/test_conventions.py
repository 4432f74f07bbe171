"""scikit-learn's own estimator checks, and its scorers."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from stream_icp import IntegrativeDetector
from stream_icp.training.history import split
from tests.models.samples import TINY, sample

LABELS = "labels are 1 for an outlier and 0 for an inlier, and nothing else"
WORDING = "the input is refused, with an InputError in other words"
EXPECTED_FAILURES = {
    "check_classifiers_classes": LABELS,
    "check_classifier_data_not_an_array": LABELS,
    "check_estimators_dtypes": LABELS,
    "check_fit2d_1feature": LABELS,
    "check_classifiers_one_label": "a history of outliers alone cannot be fitted",
    "check_classifiers_train": "predict controls a window's false discovery rate; it is no threshold at a score of 0",
    "check_supervised_y_2d": "a column of labels is taken without a warning",
    "check_classifier_not_supporting_multiclass": WORDING,
    "check_classifiers_regression_target": WORDING,
    "check_dtype_object": WORDING,
    "check_fit2d_1sample": WORDING,
    "check_fit2d_predict1d": WORDING,
}


@parametrize_with_checks(
    [IntegrativeDetector(toolbox=TINY, random_state=0)], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
def test_scikit_learns_checks(estimator, check, monkeypatch):
    """Many checks have fewer than the ten inliers that a fit needs, so that bound is lowered for them."""
    monkeypatch.setattr(split, "FEWEST_INLIERS", 4)
    monkeypatch.setattr(split, "_FEWEST_FOR_TRAINING", 2)
    check(estimator)


def test_cross_val_score_gives_the_auc_of_the_p_values():
    rows, labels = sample(0, shift=1.0)
    detector, expected = IntegrativeDetector(toolbox=TINY, random_state=0), []
    for train, test in StratifiedKFold(3).split(rows, labels):
        expected.append(roc_auc_score(labels[test], -detector.fit(rows[train], labels[train]).p_values(rows[test])))
    assert cross_val_score(detector, rows, labels, cv=3, scoring="roc_auc") == pytest.approx(expected)
    assert min(expected) > 0.8


@pytest.mark.parametrize("table", [np.asarray, pd.DataFrame])
def test_numbers_may_have_gaps_and_a_gap_can_be_the_signal(table):
    rows, labels = sample(0, shift=0.0)
    rows[labels == 1, 2] = np.nan
    detector = IntegrativeDetector(toolbox=TINY, random_state=0).fit(table(rows), labels)
    telling, harmless = detector.p_values(table(np.array([[0, 0, np.nan, 0], [np.nan, 0, 0, 0]])))
    assert telling < 0.01 < harmless
