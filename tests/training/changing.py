"""Simulated events in which an app version, which has nothing to do with fraud, takes over."""

import numpy as np
import polars as pl

from stream_icp.feedback.store import Store
from stream_icp.inputs.files.history import read_table
from stream_icp.models.settings import FitSettings
from stream_icp.training.fit import fit_table


def events(count, first, new_app=0.05, shift=0.0, fraud_rate=0.02):
    """Each with its label."""
    random = np.random.default_rng(first)
    fraud = random.random(count) < fraud_rate
    x, y, z = random.normal(size=(3, count))
    app = np.where(random.random(count) < new_app, "v2", "v1")
    columns = {"id": np.arange(first, first + count), "x": x + 3.5 * fraud, "y": y + fraud, "z": z + shift, "app": app}
    return pl.DataFrame(columns | {"is_fraud": fraud.astype(int)}).to_dicts()


def unlabelled(rows):
    return [{name: value for name, value in row.items() if name != "is_fraud"} for row in rows]


def fit(folder):
    pl.DataFrame(events(16_000, 0)).write_csv(folder / "history.csv")
    settings = FitSettings(toolbox=["gaussian", "logistic"])
    Store(folder / "store").publish(fit_table(read_table(folder / "history.csv"), "is_fraud", settings, "id"))
    return folder / "store"
