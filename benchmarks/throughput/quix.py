"""A Quix Streams application that scores with the tuned loop's LightGBM trees, exactly once.

Quix Streams pins an older confluent-kafka, so this runs in an environment of its own. It hands the model one event
at a time, as `apply` does.
"""

import argparse
from operator import itemgetter
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
from quixstreams import Application


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    for name in ("--bootstrap", "--topic", "--client"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    trees = lightgbm.Booster(model_file=arguments.model)
    features = itemgetter(*trees.feature_name())

    def score(event: dict[str, Any]) -> dict[str, Any]:
        value = np.asarray(trees.predict(np.array([features(event)]), num_threads=1)).item()
        return {"id": event["id"], "score": value, "flag": value > 0.5}

    application = Application(
        broker_address=arguments.bootstrap,
        consumer_group=arguments.topic,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        commit_every=5000,
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        state_dir=arguments.model.with_name("quix-state"),
        loglevel="WARNING",
    )
    events, scores = map(application.topic, (arguments.topic, f"{arguments.topic}.scores"))
    application.dataframe(events).apply(score).to_topic(scores)
    application.run()


if __name__ == "__main__":
    main()
