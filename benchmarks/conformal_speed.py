"""Speed and memory of p-values and conditional calibration, on simulated scores.

    python -m benchmarks.conformal_speed

Times are CPU times on one thread. The exit code is 1 if a target is missed.
"""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from threadpoolctl import threadpool_limits

from stream_icp.conformal.arrays import Floats
from stream_icp.conformal.calibration import Calibration
from stream_icp.conformal.model_choice import ModelChoice, ModelScores

OUTLIERS = 200
PROCEDURES = ("conditional", "conditional-paper")
WINDOWS = ("20% outliers", "20% outliers, tied", "all extreme", "all extreme in s0 only", "all on the threshold")


def seconds(work: Callable[[], object], repeats: int = 9) -> float:
    """The median CPU time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def simulate(rng: np.random.Generator, size: int, share: float, models: int = 1) -> tuple[Floats, Floats]:
    """s0 and s1 of equally good models that mostly agree, so that none can be ruled out."""
    shift = 3.0 * (np.arange(size) < share * size)[:, None]
    s0, s1 = rng.normal(size=(2, size, 1)) + 0.003 * rng.normal(size=(2, size, models))
    return s0 - shift, s1 + 0.6 * shift


def transcription(inlier_s0: Floats, inlier_s1: Floats, outlier_s1: Floats, s0: Floats, s1: Floats) -> Floats:
    """Algorithm 1 as written, ranking again for each event, though vectorised and by sorting."""
    p_values, outliers = [], np.sort(outlier_s1)
    for event_s0, event_s1 in zip(s0, s1, strict=True):
        pool = np.append(inlier_s0, event_s0)
        u0 = np.sort(pool).searchsorted(pool, side="right")
        u1 = 1 + outliers.searchsorted(np.append(inlier_s1, event_s1), side="right")
        p_values.append(np.mean(u0 * u1[-1] <= u0[-1] * u1))
    return np.array(p_values)


def calibration_scores(rng: np.random.Generator, size: int) -> tuple[Floats, Floats, Floats]:
    s0, s1 = simulate(rng, size, 0)
    return s0[:, 0], s1[:, 0], simulate(rng, OUTLIERS, 1)[1][:, 0]


def p_value_speed(rng: np.random.Generator) -> list[bool]:
    s0, s1 = (scores[:, 0] for scores in simulate(rng, 50_000, 0.02))
    print(
        "| calibration inliers | build, ms | us per event in batches of 1 | 100 | 1,000 | 5,000 |\n" + "|---" * 6 + "|"
    )
    cost = {}
    for size in (5000, 50_000):
        scores = calibration_scores(rng, size)
        build = seconds(lambda: Calibration(*scores).p_values(s0[:1], s1[:1]))  # noqa: B023
        calibration = Calibration(*scores)
        per_event = []
        for batch in (1, 100, 1000, 5000):
            parts = [(s0[at : at + batch], s1[at : at + batch]) for at in range(0, min(50_000, 200 * batch), batch)]
            elapsed = seconds(lambda: [calibration.p_values(*part) for part in parts], 15)  # noqa: B023
            per_event.append(elapsed / (len(parts) * batch))
        cost[size] = per_event[-1]
        print(f"| {size:,} | {build * 1e3:.1f} | " + " | ".join(f"{value * 1e6:.2f}" for value in per_event) + " |")

    scores = calibration_scores(rng, 5000)
    direct = partial(transcription, *scores, s0[:200], s1[:200])
    equal = bool((direct() == Calibration(*scores).p_values(s0[:200], s1[:200])).all())
    slow = seconds(direct) / 200
    speedup, growth = slow / cost[5000], cost[50_000] / cost[5000]
    print(f"\nTranscription at n = 5,000: {slow * 1e6:.0f} us per event; same p-values: {equal}")
    print(f"Speed-up: {speedup:,.0f} (target: at least 500)")
    print(f"Cost at n = 50,000 over n = 5,000: {growth:.2f} (target: at most 2)")
    return [equal, speedup >= 500, growth <= 2]


def window_speed(rng: np.random.Generator) -> list[bool]:
    from sklearn.ensemble import RandomForestClassifier  # Imported here to keep it out of the memory figures.

    def rows(size: int, share: float) -> Floats:
        return rng.normal(size=(size, 30)) + 0.8 * (np.arange(size) < share * size)[:, None]

    forest = RandomForestClassifier(100, random_state=0).fit(rows(5000, 0.04), np.arange(5000) < 200)
    scoring = seconds(partial(forest.predict_proba, rows(1000, 0.02)))
    calibration = Calibration(*calibration_scores(rng, 5000))
    print(f"\nScoring 1,000 events with a 100-tree forest: {scoring * 1e3:.2f} ms")
    met = []
    for procedure in PROCEDURES:
        windows = [[scores[:, 0] for scores in simulate(rng, 1000, 0.02)] for _ in range(30)]
        cost = np.mean([seconds(partial(calibration.select, s0, s1, 0.1, procedure, 0)) for s0, s1 in windows])
        print(f"{procedure} on 1,000 events: {cost * 1e3:.2f} ms, {cost / scoring:.2f} of that (target: below 1)")
        met.append(bool(cost < scoring))
    return met


def on_the_threshold(rng: np.random.Generator, choice: ModelChoice) -> tuple[Floats, Floats]:
    """The worst case known: distinct events of many weights, all with one of the last two p-values below alpha."""
    split, found = len(choice.s0_contenders), []
    for _ in range(100):
        scores = rng.uniform(-3, 3, size=(50_000, 2)).repeat([split, len(choice.s1_contenders)], axis=1)
        ranks = np.rint(choice.p_values(scores[:, :split], scores[:, split:]) * (choice.size + 1))
        found.append(scores[np.isin(ranks, (499, 500))])
    window = rng.choice(np.vstack(found), 10_000)
    return window[:, :split] + 1e-9 * rng.normal(size=(10_000, 1)), window[:, split:]


def large_window(kind: str, models: int, procedure: str) -> tuple[float, float, int]:
    """CPU seconds, peak megabytes of this whole process, and flags, for one window of 10,000."""
    rng = np.random.default_rng(1)
    inliers, outliers = simulate(rng, 5000, 0, models), simulate(rng, OUTLIERS, 1, models)
    window = simulate(rng, 10_000, 0.2 if kind.startswith("20%") else 1, models)
    if kind.endswith("tied"):
        inliers, outliers, window = ((np.round(s0 * 2), np.round(s1 * 2)) for s0, s1 in (inliers, outliers, window))
    elif kind == "all extreme":
        window = window[0] - 10, window[1]
    elif kind == "all extreme in s0 only":
        window = window[0] - 10, simulate(rng, 10_000, 0, models)[1]
    sides = [[ModelScores(f"{k}", inliers[side][:, k], outliers[side][:, k]) for k in range(models)] for side in (0, 1)]
    choice = ModelChoice(sides[0], sides[1])
    scores = window[0][:, list(choice.s0_contenders)], window[1][:, list(choice.s1_contenders)]
    if kind == "all on the threshold":
        scores = on_the_threshold(rng, choice)
    start = time.process_time()
    flags = choice.select(*scores, 0.1, procedure, 0)
    return time.process_time() - start, peak_megabytes(), int(flags.sum())


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def large_windows() -> list[bool]:
    print("| window of 10,000 | models a side | procedure | CPU ms | peak MB | flags |\n" + "|---" * 6 + "|")
    met = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for kind in WINDOWS:
            for models in (1, 6):
                for procedure in PROCEDURES:
                    elapsed, peak, flags = pool.submit(large_window, kind, models, procedure).result()
                    print(f"| {kind} | {models} | {procedure} | {elapsed * 1e3:,.0f} | {peak:.0f} | {flags:,} |")
                    met.append(peak < 500 and elapsed < 2)
    print("\nTargets: under 500 MB and 2 seconds each.\n")
    return met


def main() -> int:
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        met = large_windows() + p_value_speed(rng) + window_speed(rng)
    print("\nAll targets are met." if all(met) else "\nA target is missed.")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
