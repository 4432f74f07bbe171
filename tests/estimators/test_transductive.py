import logging
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC, OneClassSVM

from stream_icp.errors import InputError
from stream_icp.estimators.transductive import TransductiveDetector
from stream_icp.estimators.transductive_sets import TransductiveClassifier

Y = np.repeat([0, 1], [39, 10])
X = np.random.default_rng(0).normal(size=(49, 2)) + 6 * Y[:, None]
NEW = np.array([[0.0, 0.0], [6.0, 6.0], [6.2, 5.9]])


def detector(**options):
    return TransductiveDetector(**{"toolbox": ["gaussian", GaussianNB()], "random_state": 0, **options})


@pytest.mark.parametrize("procedure", ["conditional", "conditional-paper", "bh"])
def test_outliers_are_flagged(procedure):
    assert detector().fit(X, Y).select(NEW, procedure=procedure).tolist() == [False, True, True]


def test_the_default_toolbox_works_with_and_without_outliers():
    for rows, labels in [(X, Y), (X[:39], None)]:
        assert TransductiveDetector(folds=2, random_state=0).fit(rows, labels).p_values(NEW[[1]])[0] <= 0.05


def test_a_p_value_depends_on_the_seed_but_not_on_row_order_batch_or_container():
    events, order = X[:4] + 0.3, np.random.default_rng(1).permutation(len(X))
    fitted = detector().fit(X, Y)
    expected = fitted.p_values(events).tolist()
    assert clone(fitted).fit(X[order], Y[order] == 1).p_values(events[::-1]).tolist() == expected[::-1]
    assert pickle.loads(pickle.dumps(fitted)).p_values(events[:1]).tolist() == expected[:1]
    for frame in (lambda x: pd.DataFrame(x, columns=["a", "b"]), lambda x: pl.DataFrame(x, ["a", "b"], orient="row")):
        assert detector().fit(frame(X), Y).p_values(frame(events)).tolist() == expected
    assert detector(random_state=1).fit(X, Y).p_values(events).tolist() != expected
    assert fitted.select(X[:0]).tolist() == []


def test_a_model_that_cannot_be_fitted_is_left_out_with_one_warning(caplog):
    broken = {"broken": LogisticRegression(C=-1)}
    with caplog.at_level(logging.WARNING):
        found = detector(toolbox={**broken, "fine": "gaussian"}).fit(X, Y).p_values(NEW)
    assert ["'broken'" in record.getMessage() for record in caplog.records] == [True]
    assert found.tolist() == detector(toolbox=["gaussian"]).fit(X, Y).p_values(NEW).tolist()
    with pytest.raises(InputError, match="No model of the toolbox can be fitted"):
        detector(toolbox=broken).fit(X, Y).p_values(NEW)


def test_progress_reaches_a_callback_and_weighting_can_be_turned_off():
    for weighted, first in [(True, [("outlier models", 1, 1)]), (False, [])]:
        steps = []
        fitted = detector(toolbox=[OneClassSVM()], weighted=weighted, progress=lambda *s, to=steps: to.append(s))
        fitted.fit(X, Y).p_values(NEW[:2])
        assert steps == [*first, ("p-values", 1, 2), ("p-values", 2, 2)]


def test_the_bar_is_drawn_only_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    for terminal in ("0", "1"):
        monkeypatch.setenv("TTY_COMPATIBLE", terminal)
        detector().fit(X, Y).p_values(NEW)
        assert ("TCV+" in capsys.readouterr().err) == (terminal == "1")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: detector().fit(X, Y * 2), "y must be 1 for an outlier"),
        (lambda: detector().fit(X, Y.astype(str)), "y must be 1 for an outlier"),
        (lambda: detector().fit(X, Y[1:]), "one label for each of the 49 rows"),
        (lambda: detector().fit(X, np.ones(49)), "At least one labelled inlier"),
        (lambda: detector().fit(X), "needs labelled outliers"),
        (lambda: detector().fit(X * np.nan, Y), "finite numbers"),
        (lambda: detector(folds=1).fit(X, Y), "folds must be"),
        (lambda: detector(criterion="best").fit(X, Y), "Unknown criterion"),
        (lambda: detector().fit(X, Y).p_values([[1.0]]), "1 features"),
        (lambda: detector().fit(X, Y).select(NEW, alpha=5), "alpha must be"),
        (lambda: TransductiveClassifier(SVC()).fit(X, Y), "predict_proba"),
        (lambda: TransductiveClassifier(GaussianNB()).fit(X, X[:, 0]), "class labels"),
        (lambda: TransductiveClassifier(GaussianNB()).fit(X, [None, *Y[1:]]), "class labels"),
        (lambda: TransductiveClassifier(GaussianNB()).fit(X, Y).predict_sets(NEW, 0), "alpha must be"),
        (lambda: TransductiveClassifier(KNeighborsClassifier(99)).fit(X, Y).p_values(NEW), "'KNeighborsClassifier'"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(InputError, match=message):
        action()


def test_unfitted_estimators_say_so():
    for estimator in (detector(), TransductiveClassifier(GaussianNB())):
        with pytest.raises(NotFittedError):
            estimator.p_values(NEW)


@pytest.mark.parametrize("label_conditional", [False, True])
def test_prediction_sets_follow_the_order_of_the_classes(label_conditional):
    estimator = LogisticRegression(class_weight={"ok": 1, "fraud": 2})
    classifier = clone(TransductiveClassifier(estimator, label_conditional=label_conditional, random_state=0))
    classifier.fit(X, np.array(["ok", "fraud"])[Y])
    assert classifier.classes_.tolist() == ["fraud", "ok"]
    assert classifier.predict_sets(NEW[:2], alpha=0.1).tolist() == [[False, True], [True, False]]


def test_a_class_with_one_row_is_always_in_a_label_conditional_set():
    classifier = TransductiveClassifier(LogisticRegression(), label_conditional=True).fit(X[:40], Y[:40])
    assert classifier.predict_sets(NEW, alpha=0.1)[:, 1].all()
    assert TransductiveClassifier(LogisticRegression()).fit(X[:40], Y[:40]).p_values(NEW).shape == (3, 2)
