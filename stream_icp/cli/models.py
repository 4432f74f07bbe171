"""`stream-icp models`."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated

from stream_icp.cli import flags
from stream_icp.cli.describe import say
from stream_icp.cli.settings import load_settings
from stream_icp.errors import InputError, StoreError
from stream_icp.evaluation.wording import visible

if TYPE_CHECKING:
    from stream_icp.store.store import Store


def models(
    store: flags.Store = None,
    activate: Annotated[str | None, flags.flag("activate", "VERSION", "Serve this version, or `latest`.")] = None,
    config: flags.Config = None,
) -> None:
    """List the store's versions, or roll back to one."""
    settings = load_settings(**locals())

    from stream_icp.store.store import Store

    versions = Store(settings.require("store"))
    versions.require()
    if settings.activate is not None:
        if settings.activate != "latest" and not settings.activate.isdecimal():
            raise InputError(f"--activate takes a version's number or `latest`, not {settings.activate!r}.")
        versions.activate(versions.numbers()[-1] if settings.activate == "latest" else int(settings.activate))
    _list(versions)


def _list(store: "Store") -> None:
    active = None
    with suppress(StoreError):  # a damaged pointer is reported below, after the list that helps to mend it
        active = store.pointer().version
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
        print(visible(f"{'*' if number == active else ' '} {number:>7}  {details}"))
    waiting = store.pending().changes
    say(f"Version {active} is active." + (f" {waiting:,} new labels wait for a refit." if waiting else ""))
    if active != store.numbers()[-1]:
        say("This rollback holds until new outlier labels start a refit, or until `--activate latest` lifts it.")
