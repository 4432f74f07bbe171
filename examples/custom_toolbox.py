"""Bring your own scikit-learn and river models, then put the fitted detector in a river pipeline. Data is simulated."""

import numpy as np
import polars as pl
from river import anomaly, compose, naive_bayes, preprocessing
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from stream_icp import IntegrativeDetector

rng = np.random.default_rng(0)


def payments(legitimate: int, fraudulent: int) -> pl.DataFrame:
    rows = np.vstack([rng.normal(size=(legitimate, 3)), rng.normal(3.5, size=(fraudulent, 3))])
    return pl.DataFrame(rows, schema=["log_amount", "distance", "velocity"])


toolbox = {
    "logistic": make_pipeline(StandardScaler(), LogisticRegression()),
    "neighbours": make_pipeline(StandardScaler(), LocalOutlierFactor()),
    # Half-space trees assume features between 0 and 1.
    "half-space": compose.Pipeline(preprocessing.MinMaxScaler(), anomaly.HalfSpaceTrees(n_trees=5, height=5)),
    "bayes": naive_bayes.GaussianNB(),
    "built-in": "gaussian",
}
detector = IntegrativeDetector(toolbox=toolbox, random_state=0)
detector.fit(payments(2_000, 40), np.repeat([0, 1], [2_000, 40]))
for entry in detector.summary_.leaderboard:
    value = "" if entry.value is None else f"{entry.value:.2f}"
    print(f"{entry.name:<24}{entry.kind:<11}{value:<6}{entry.role}")

flagged = detector.select(payments(190, 10), alpha=0.1)
print(f"Flagged {flagged[190:].sum()} of 10 outliers and {flagged[:190].sum()} of 190 inliers.")

pipeline = compose.Pipeline(compose.Discard("id"), detector)
event = {"id": "a1", "log_amount": 3.9, "distance": 3.1, "velocity": 4.0}
print(f"One event's p-value: {1 - pipeline.score_one(event):.4f}")
