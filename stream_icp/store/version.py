"""The files of one version."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_icp.errors import StoreError, StreamICPError
from stream_icp.features.column_summary import ColumnSummary, summarise
from stream_icp.features.derived import has_entity_features
from stream_icp.features.encoder import Encoder
from stream_icp.features.history import history_and_carried
from stream_icp.inputs.rows import Rows
from stream_icp.models.arithmetic import Floats
from stream_icp.models.pipeline import Pipeline
from stream_icp.models.settings import FitSettings
from stream_icp.store import manifest as manifests
from stream_icp.store import row_parts
from stream_icp.store.disk import FILE_MODE, sync
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import Fitted, Traffic, training_examples, training_matrices
from stream_icp.store.manifest import AFRESH, MadeBy, Manifest
from stream_icp.store.model_files import load_model, save_model, trains_on_load

HISTORY, LABELLED, CALIBRATION = "history.npz", "labelled.npz", "calibration.npz"
UNUSED, TRIMMED, FRAUDS, PROFILES = "unused.npz", "trimmed.npz", "frauds.npz", "profiles.npz"
CARRIED = "carried.npz"
TRAFFIC, NEWEST = "traffic.npz", "newest.npz"
ROW_FILES = (HISTORY, LABELLED, CALIBRATION, UNUSED, TRIMMED, FRAUDS, TRAFFIC, NEWEST)
TRAINED_ON = (HISTORY, UNUSED, FRAUDS, PROFILES, LABELLED, TRAFFIC, NEWEST)
"""What a version shares with its parent if it has the same models."""
_IN_PARTS = (LABELLED, CALIBRATION, TRAFFIC)
"""These change a little with each refit."""
_ENCODER = "encoder.json"
P_VALUES = "calibration-p-values.npy"


@dataclass(frozen=True, slots=True)
class Version:
    """A loaded version, with the calibration inliers and their own p-values as the reference for drift."""

    manifest: Manifest
    pipeline: Pipeline
    calibration_rows: Rows
    calibration_p_values: NDArray[np.float64]
    profiles: Mapping[str, NDArray[Any]] | None = None
    """The profiles that history left, and those carried forward since."""
    frauds: Examples | None = None
    """History's outliers, if they count as reports."""
    calibration_keys: NDArray[np.uint64] | None = None
    calibration_times: Floats | None = None
    events_per_day: float | None = None
    """On a usual day of history, if that had times."""

    @classmethod
    def of(cls, fitted: Fitted) -> "Version":
        """A fit as the first version of a store would serve it, without the store."""
        pipeline, calibration, manifest = fitted.pipeline, fitted.calibration, _manifest(fitted, 1, "fit", None, {})
        p_values = pipeline.model.calibration_p_values()
        pace = _events_per_day(
            [part.times for part in (fitted.history, fitted.unused, calibration) if part is not None]
        )
        rest = fitted.profiles, _frauds(fitted), calibration.keys, calibration.times, pace
        return cls(manifest, pipeline, calibration.rows, p_values, *rest)

    @property
    def number(self) -> int:
        return self.manifest.version

    @property
    def columns(self) -> tuple[ColumnSummary, ...]:
        """Its summary of each column. That of an earlier release's version is worked out anew."""
        return self.manifest.columns or summarise(self.pipeline.schema, self.calibration_rows, self.calibration_keys)


@dataclass(frozen=True, slots=True)
class VersionFolder:
    """Where a version is, and what errors call it."""

    path: Path
    name: str
    retired: bool = False
    """It has only what it takes to explain the events that it scored."""

    def manifest(self) -> Manifest:
        """The manifest, with no look at the other files."""
        return manifests.read_manifest(self.path, self.name)

    def verified(self, for_stream: bool = True) -> Manifest:
        """The manifest, once every file is known to be as it was written, or all but those only `for_stream`."""
        manifest = self.manifest()
        if manifest.version != int(self.path.name):
            raise StoreError(f"{self.name} is damaged: its manifest is that of version {manifest.version}.")
        spare = () if for_stream and not self.retired else self._only_for_stream()
        needed = {file: each for file, each in manifest.checksums.items() if not file.startswith(spare)}
        try:
            manifests.verify_files(self.path, msgspec.structs.replace(manifest, checksums=needed), self.name)
        except StoreError:
            if self.manifest().amended == manifest.amended:
                raise
            return self.verified(for_stream)  # rows were erased meanwhile
        return manifest

    def usable(self, for_stream: bool = True) -> Manifest:
        """The manifest, if the version is whole and this installation can serve it."""
        manifest = self.verified(for_stream)
        manifests.verify_libraries(manifest, self.name)
        return manifest

    def history(self) -> Examples:
        return Examples.load(self.path / HISTORY)

    def labelled(self) -> Examples:
        return row_parts.load(self.path / LABELLED)

    def calibration(self) -> Examples:
        return row_parts.load(self.path / CALIBRATION)

    def unused(self) -> Examples | None:
        return self.examples(UNUSED)

    def trimmed(self) -> Examples | None:
        return self.examples(TRIMMED)

    def traffic(self) -> Traffic | None:
        inliers, newest = self.examples(TRAFFIC), self.examples(NEWEST)
        if inliers is None or newest is None:
            return None
        return Traffic(inliers, newest, self.manifest().learning.history_share)

    def examples(self, file: str) -> Examples | None:
        """The rows in one of the version's files, if it has that file."""
        return row_parts.load(self.path / file) if (self.path / file).exists() else None

    def profiles(self) -> Mapping[str, NDArray[Any]] | None:
        return {**self.arrays(PROFILES), **self.arrays(CARRIED)} or None

    def arrays(self, file: str) -> Mapping[str, NDArray[Any]]:
        """Those in one of the version's files, or none if it lacks that file."""
        if not (self.path / file).exists():
            return {}
        with np.load(self.path / file, allow_pickle=False) as arrays:
            return dict(arrays)

    def load(self, for_stream: bool = True) -> Version:
        """Verify and load the version. Features that are computed already need nothing that is only `for_stream`."""
        manifest = self.usable(for_stream)
        try:
            encoder = msgspec.json.decode((self.path / _ENCODER).read_bytes(), type=Encoder)
            model = load_model(self.path, lambda: self._training_matrices(encoder))
            pipeline = Pipeline(FitSettings.model_validate(manifest.settings), manifest.schema, encoder, model)
            p_values, calibration = np.load(self.path / P_VALUES), self.calibration()
            if not for_stream:
                return Version(manifest, pipeline, calibration.rows, p_values)
            pace = self.events_per_day(calibration)
            rest = self.profiles(), self.examples(FRAUDS), calibration.keys, calibration.times, pace
            return Version(manifest, pipeline, calibration.rows, p_values, *rest)
        except Exception as error:
            cause = error if isinstance(error, StreamICPError | OSError) else type(error).__name__
            raise StoreError(
                f"{self.name} cannot be loaded ({cause}). `stream-icp refit --store DIR` fits its rows again."
            ) from error

    def remove_spare_files(self) -> None:
        """Leave a retired version only what it takes to score and explain features that are computed already."""
        for stem in self._only_for_stream():
            for path in self.path.glob(f"{stem}*"):
                path.unlink()

    def _only_for_stream(self) -> tuple[str, ...]:
        """How the names begin of the files that only workers and refits read."""
        training = () if trains_on_load(self.path) else (HISTORY, LABELLED, TRAFFIC, NEWEST)
        return tuple(file.removesuffix("npz") for file in (PROFILES, CARRIED, UNUSED, TRIMMED, FRAUDS, *training))

    def fitted(self, pipeline: Pipeline) -> Fitted:
        """The version's rows around its loaded `pipeline`, from which another version can be made."""
        parts = self.history(), self.labelled(), self.calibration(), self.profiles(), self.unused(), self.trimmed()
        return Fitted(pipeline, *parts, self.traffic(), self.manifest().learning)

    def events_per_day(self, calibration: Examples) -> float | None:
        return _events_per_day([self._times(HISTORY), self._times(UNUSED), calibration.times])

    def latest_time(self) -> float:
        """Of all its rows, if it was fitted with times."""
        paths = (part for file in ROW_FILES for part in row_parts.part_paths(self.path / file))
        times = (self._times(path.name) for path in paths)
        return float(max(np.nanmax(each, initial=-np.inf) for each in times if each is not None))

    def _times(self, file: str) -> Floats | None:
        """Of the rows in a file, without loading the rows."""
        if not (self.path / file).exists():
            return None
        with np.load(self.path / file, allow_pickle=False) as arrays:
            times: Floats | None = arrays.get("times")
        return times

    def _training_matrices(self, encoder: Encoder) -> tuple[Floats, Floats, Floats | None]:
        traffic = self.traffic()
        inliers, outliers = training_matrices(encoder, training_examples(self.history(), self.labelled(), traffic))
        return inliers, outliers, encoder.transform(traffic.newest.rows) if traffic else None

    def share(self, files: tuple[str, ...], folder: Path) -> set[str]:
        """Link some of this version's files into another's folder. Return those for which that worked."""
        shared = set()
        for file in (file for file in files if not row_parts.is_in_parts(self.path / file)):
            with suppress(OSError):  # there is no such file, or the file system has no hard links
                (folder / file).hardlink_to(self.path / file)
                shared.add(file)
        return shared

    def write(self, fitted: Fitted, number: int, made_by: MadeBy, parent: "VersionFolder | None") -> None:
        """Fill an empty folder, durably."""
        pipeline = fitted.pipeline
        save_model(pipeline.model, self.path)
        (self.path / _ENCODER).write_bytes(msgspec.json.encode(pipeline.encoder))
        np.save(self.path / P_VALUES, pipeline.model.calibration_p_values())
        shared = parent.share(fitted.unchanged, self.path) if parent else set()
        for file, part in _row_files(fitted).items():
            if part is not None and file not in shared:
                row_parts.save(part, self.path / file, parent.path / file if parent and file in _IN_PARTS else None)
        for file, arrays in zip((PROFILES, CARRIED), history_and_carried(fitted.profiles or {}), strict=True):
            if arrays and file not in shared:
                np.savez(self.path / file, allow_pickle=False, **arrays)
        checksums = {file.name: manifests.checksum(file) for file in sorted(self.path.iterdir())}
        manifests.write_manifest(self.path, _manifest(fitted, number, made_by, parent, checksums))
        for path in self.path.iterdir():
            path.chmod(FILE_MODE)
            sync(path)
        sync(self.path)


def _manifest(
    fitted: Fitted, number: int, made_by: MadeBy, parent: VersionFolder | None, checksums: dict[str, str]
) -> Manifest:
    pipeline = fitted.pipeline
    return Manifest(
        version=number,
        created=time.time(),
        made_by=made_by,
        parent=int(parent.path.name) if parent else None,
        libraries=manifests.installed_libraries(),
        seed=pipeline.settings.seed,
        settings=pipeline.settings.model_dump(mode="json"),
        schema=pipeline.schema,
        summary=pipeline.model.summary,
        learning=msgspec.structs.replace(
            fitted.learning,
            price_from=number if fitted.learning.price_from == AFRESH else fitted.learning.price_from,
            fraud_rate=fitted.learning.fraud_rate or fitted.fraud_rate,
            history_share=fitted.traffic.history_share if fitted.traffic else 1.0,
        ),
        columns=summarise(pipeline.schema, fitted.calibration.rows, fitted.calibration.keys),
        checksums=checksums,
    )


def _events_per_day(parts: list[Floats | None]) -> float | None:
    """The median over the days that had events, since a recalibration leaves gaps and thin stretches."""
    times = np.concatenate([np.zeros(0), *(part for part in parts if part is not None)])
    _, counts = np.unique(times[~np.isnan(times)] // 86_400, return_counts=True)
    return float(np.median(counts)) if len(counts) else None


def _frauds(fitted: Fitted) -> Examples | None:
    if not has_entity_features(fitted.pipeline.schema):
        return None
    return Examples.concat([part.take(part.outlier) for part in (fitted.history, fitted.unused) if part is not None])


def _row_files(fitted: Fitted) -> dict[str, Examples | None]:
    traffic = fitted.traffic
    return {
        HISTORY: fitted.history,
        LABELLED: fitted.labelled,
        CALIBRATION: fitted.calibration,
        UNUSED: fitted.unused,
        TRIMMED: fitted.trimmed or None,
        FRAUDS: _frauds(fitted),
        TRAFFIC: traffic.inliers if traffic else None,
        NEWEST: traffic.newest if traffic else None,
    }
