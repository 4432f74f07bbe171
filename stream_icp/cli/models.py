"""`stream-icp models`."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from stream_icp.cli import flags
from stream_icp.cli.describe import print_json, say
from stream_icp.cli.settings import load_settings
from stream_icp.durations import utc
from stream_icp.errors import StoreError
from stream_icp.evaluation.wording import visible

if TYPE_CHECKING:
    from stream_icp.feedback.store import Store


@flags.takes("store activate config")
def models(as_json: flags.Json = False, **given: Any) -> None:
    """Say whether the store is learning, and list its versions; approve a held version, or roll back."""
    settings = load_settings(**given)

    from stream_icp.cli.health import describe_health, health_document
    from stream_icp.feedback.store import Store

    store = Store(settings.require("store"))
    store.require()
    if settings.activate is not None:
        store.activate(store.number_of(settings.activate, "--activate"))
    if as_json:
        print_json(health_document(store) | {"versions": [_version(store, number) for number in store.numbers()]})
        return
    try:
        describe_health(store, settings.refit_interval)
        for number in store.pointer().held:
            _compare(store, number)
        print()
    finally:  # it helps to mend a damaged pointer
        _print_table(store)


def _version(store: "Store", number: int) -> dict[str, Any]:
    """Programs rely on these keys."""
    try:
        manifest = store.folder(number).usable()
    except StoreError as error:
        return {"version": number, "error": str(error)}
    return {
        "version": number,
        "created": utc(manifest.created),
        "made_by": manifest.made_by,
        "outliers": manifest.summary.outliers,
        "calibration_inliers": manifest.summary.calibration_inliers,
        "selected": manifest.summary.selected,
    }


def _print_table(store: "Store") -> None:
    """Programs rely on its columns."""
    active, held = None, []
    with suppress(StoreError):
        active, held = store.pointer().version, store.pointer().held
    print("  version  created (UTC)     made by      outliers  calibration  selected")
    for number in store.numbers():
        try:
            manifest = store.folder(number).usable()
        except StoreError as error:
            details = f"unusable: {error}"
        else:
            summary = manifest.summary
            details = (
                f"{datetime.fromtimestamp(manifest.created, UTC):%Y-%m-%d %H:%M}  {manifest.made_by:<11}  "
                f"{summary.outliers:>8,}  {summary.calibration_inliers:>11,}  {', '.join(summary.selected)}"
            )
        print(visible(f"{'*' if number == active else '?' if number in held else ' '} {number:>7}  {details}"))


def _compare(store: "Store", number: int) -> None:
    """Only by what training found: a choice made on the calibration inliers would bias their p-values."""
    pair = store.active().manifest(), store.folder(number).manifest()
    say(f"Version {number} is held until `stream-icp models --activate {number}`.")
    if pair[1].made_by == "fit":
        say(f"`stream-icp report --compare {number}` tries it on the kept events.", 2)
    if pair[1].learning.objection:
        say(pair[1].learning.objection, 2)
    elif pair[1].made_by == "recalibrate":  # an earlier release held it
        say("Its sample seems to hold unlabelled fraud; `stream-icp review` lists its suspicious rows.", 2)
    rows = [
        ["", f"active: {pair[0].version}", f"held: {number}"],
        ["labelled outliers", *(f"{each.summary.outliers:,}" for each in pair)],
        ["training inliers", *(f"{each.summary.training_inliers:,}" for each in pair)],
        ["calibration inliers", *(f"{each.summary.calibration_inliers:,}" for each in pair)],
        ["selected", *(", ".join(each.summary.selected) for each in pair)],
    ]
    # The paper preset's estimate ranks outliers among the calibration inliers.
    has_estimate = pair[1].made_by == "refit" and all(each.summary.preset == "default" for each in pair)
    if has_estimate and pair[0].summary.leaderboard == pair[1].summary.leaderboard:
        say("It has the active version's models, trained again. Their recall is measured only in a contest.", 2)
    elif has_estimate:
        recalls = (each.summary.expected_recall for each in pair)
        rows.insert(1, ["cross-validated recall", *("unknown" if each is None else f"{each:.0%}" for each in recalls)])
    width = max(len(row[1]) for row in rows)
    for name, old, new in rows:
        print(visible(f"  {name:<22}  {old:<{width}}  {new}"))
