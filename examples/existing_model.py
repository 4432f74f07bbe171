"""Put p-values and flags around a LightGBM model that is already trained. Data is simulated.

To serve it, save it with `model.booster_.save_model("model.txt")` and give that file to `stream-icp fit --model`.
"""

import lightgbm
import numpy as np
import pandas as pd  # type: ignore[import-untyped]
from sklearn.frozen import FrozenEstimator

from stream_icp import IntegrativeDetector

rng = np.random.default_rng(0)


def payments(legitimate: int, fraudulent: int) -> tuple[pd.DataFrame, pd.Series]:
    fraud = pd.Series(np.repeat([0, 1], [legitimate, fraudulent]))
    online = rng.random(len(fraud)) < np.where(fraud, 0.9, 0.3)
    frame = pd.DataFrame(
        {
            "amount": rng.lognormal(3 + 3 * fraud),
            "distance": pd.Series(rng.normal(3 * fraud)).mask(rng.random(len(fraud)) < 0.1),
            "channel": pd.Categorical(np.where(online, "web", "shop")),
        }
    )
    return frame, fraud


model = lightgbm.LGBMClassifier(n_estimators=50, reg_lambda=1, verbose=-1).fit(*payments(10_000, 200))

# The p-values are valid only on history that the model has not seen.
detector = IntegrativeDetector(toolbox=[FrozenEstimator(model)], unknown_share=0, random_state=0)
detector.fit(*payments(8_000, 100))

window, _ = payments(980, 20)
flagged = detector.select(window, alpha=0.1)
print(f"Flagged {flagged[980:].sum()} of 20 outliers and {flagged[:980].sum()} of 980 inliers.")
