"""Single models on a backtest's own rows and features, to set the detector beside."""

from dataclasses import replace
from typing import NamedTuple

from msgspec import structs
from threadpoolctl import threadpool_limits

from stream_icp.features.derived import derived
from stream_icp.features.entities import model_schema
from stream_icp.models.blend import Blend, Side, Tail, Term
from stream_icp.models.calibrated import calibrate
from stream_icp.models.ensemble import Ensemble
from stream_icp.models.members import Member
from stream_icp.models.settings import Preset
from stream_icp.models.toolbox import candidates
from stream_icp.models.training_rows import TrainingRows
from stream_icp.screening.events import Events
from stream_icp.screening.scoring import Scorer
from stream_icp.store.examples import Examples
from stream_icp.store.fitted import training_matrices
from stream_icp.training.selection.run import Progress

DETECTOR = "stream-icp"
ONE_CLASS = "one-class isolation forest"
BINARY = "binary random forest"

_GROUPS = {
    "the event alone": (False, False),
    "with profiles": (True, False),
    "with reports": (False, True),
    "with both": (True, True),
}


class Scored(NamedTuple):
    """A model, and the later events with its scores."""

    scorer: Scorer
    events: Events


class Baselines:
    """Each baseline is a version with one built-in model, so that it is screened just as the detector is."""

    def __init__(self, detector: Scored, history: Examples, progress: Progress) -> None:
        self._detector, self._history, self._progress = detector, history, progress
        self._version = version = detector.scorer.version
        self._calibration = version.pipeline.encoder.transform(version.calibration_rows)
        self._later = version.pipeline.encoder.transform(detector.events.rows)

    def forests(self) -> dict[str, Scored]:
        """A forest that the detector has among its own models is not trained again."""
        models = {ONE_CLASS: "isolation-forest"} | ({BINARY: "random-forest"} if self._history.outlier.any() else {})
        pipeline, scored = self._version.pipeline, {}
        own = pipeline.model.ensemble.members if pipeline.settings.preset is Preset.DEFAULT else ()
        for done, (name, model) in enumerate(models.items()):
            self._progress(f"baseline {model}", done, len(models))
            trained = (member for member in own if [member.candidate] == candidates([model], Preset.DEFAULT))
            scored[name] = self._scored(next(trained, None) or self._train(model, self._history))
        return scored

    def feature_groups(self) -> dict[str, Scored]:
        """One quick model with and without profiles and reports. It is empty if there is nothing to compare."""
        schema, history = self._version.pipeline.schema, self._history
        columns = {field.name: at for at, field in enumerate(model_schema(schema).numeric)}
        features = [each for each in derived(schema.entities) if each.name in columns] if schema.entities else []
        profiles = [columns[each.name] for each in features if not each.is_report]
        reports = [columns[each.name] for each in features if each.is_report]
        hidden_in = {}
        for name, (has_profiles, has_reports) in _GROUPS.items():
            hidden = ([] if has_profiles else profiles) + ([] if has_reports else reports)
            exists = (profiles or not has_profiles) and (reports or not has_reports)
            if exists and len(hidden) < len(model_schema(schema).fields):
                hidden_in[name] = hidden
        scored: dict[str, Scored] = {}
        for name, hidden in hidden_in.items() if len(hidden_in) > 1 and history.outlier.any() else ():
            self._progress("comparing features", len(scored), len(hidden_in))
            numbers = history.rows.numbers.copy()
            numbers[:, hidden] = 0.0  # a tree never asks about a column that was constant in training
            blinded = replace(history, rows=replace(history.rows, numbers=numbers))
            scored[name] = self._scored(self._train("gradient-boosting", blinded))
        return scored

    def _train(self, model: str, history: Examples) -> Member:
        pipeline, [candidate] = self._version.pipeline, candidates([model], Preset.DEFAULT)
        rows = TrainingRows.draw(*training_matrices(pipeline.encoder, history), Preset.DEFAULT, pipeline.settings.seed)
        with threadpool_limits(limits=1):
            return rows.fit(candidate, pipeline.settings.seed)

    def _scored(self, member: Member) -> Scored:
        pipeline = self._version.pipeline
        # The models here score below 1,000, where these two tails keep the scores in their order.
        plan = Blend(Side([Term(0, 1.0, 1, Tail([1_000.0], [0.0], 1.0))], Tail([0.0], [0.0], 1.0)))
        summary = structs.replace(pipeline.model.summary, weighted=False)
        model = calibrate(Ensemble((member,), plan, summary, self._later.shape[1]), self._calibration)
        scorer = Scorer(replace(self._version, pipeline=replace(pipeline, model=model)))
        return Scored(scorer, replace(self._detector.events, scores=model.score(self._later)))
