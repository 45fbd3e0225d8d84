"""From a recording to a model and gains."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from loopwright.recordings.estimation import Estimation, estimate
from loopwright.recordings.reader import Recording
from loopwright.recordings.sampling import usual_interval
from loopwright.recordings.verdict import cautions, check_model, check_movement
from loopwright.tuning.autotuner import DEFAULT_MS
from loopwright.tuning.design import Design, UserRule, design
from loopwright.tuning.hedge import Doubts, hedged
from loopwright.tuning.models import Conditions, Trace
from loopwright.tuning.rules.catalogue import Options
from loopwright.tuning.wording import figure

_ROLES = {"date": "date", "time": "time", "op": "output", "pv": "PV"}


@dataclass(frozen=True)
class Identified:
    """`design.warnings` include those about the file and the fit."""

    design: Design
    recording: Recording
    estimation: Estimation
    worst_ms: float  # of the gains, over the plants that the recording cannot rule out

    @property
    def trace(self) -> Trace:
        samples = self.estimation.samples
        time, output, pv = (tuple(series.tolist()) for series in (samples.time, samples.output, samples.pv))
        return Trace(time, output, pv, self.estimation.fit.fitted)

    def file_notes(self) -> list[tuple[str, str]]:
        """How the file was understood, as headings and lines."""
        recording = self.recording
        columns = [f"{title}: {recording.columns[role]}" for role, title in _ROLES.items() if role in recording.columns]
        extent = f"{len(recording.time):,} rows over {figure(float(np.ptp(recording.time)))} s"
        return [("Recording", extent), *(("", line) for line in (*columns, *self._remarks()))]

    def fit_notes(self) -> list[tuple[str, str]]:
        fit, unit = self.estimation.fit, self.recording.columns["pv"].unit
        error, noise = figure(fit.rmse, 3, unit), figure(fit.noise, 2, unit)
        return [("Fit", f"explains {max(fit.quality, 0):.1%} of the PV's variance; RMS error {error}, noise {noise}")]

    def as_dict(self) -> dict[str, Any]:
        fit, time = self.estimation.fit, self.estimation.samples.time
        return self.design.as_dict() | {
            "dt": self.design.conditions.dt,
            "fit": {
                "quality": fit.quality,
                "rmse": fit.rmse,
                "noise": fit.noise,
                "parameters": [asdict(parameter) for parameter in fit.parameters],
                "worst_ms": self.worst_ms,
                "start": float(time[0]),
                "end": float(time[-1]),
            },
            "recording": {
                "rows": len(self.recording.time),
                "columns": {role: column.number for role, column in self.recording.columns.items()},
                "notes": self._remarks(),
            },
        }

    def _remarks(self) -> list[str]:
        found, time = self.estimation, self.estimation.samples.time
        remarks = list(self.recording.notes)
        if np.ptp(time) < np.ptp(self.recording.time) / 1.5:
            remarks.append(
                f"the process is quick for so long a recording: fitted from {time[0]:.0f} s to {time[-1]:.0f} s, where the output moves most"
            )
        if found.rested_at is not None:
            remarks.append(f"the process is taken to start from rest at an output of {figure(found.rested_at)}")
        return remarks


def identify(recording: Recording, rule: str | UserRule, options: Options, dt: float | None = None) -> Identified:
    """Gains for a loop sampled every `dt`, by default as often as the recording. Raises TuningError with the reason."""
    check_movement(recording)
    found = estimate(recording)
    check_model(recording, found)
    model = found.fit.model
    conditions = Conditions(dt=dt or float(f"{usual_interval(recording):.3g}"), noise=found.fit.noise)
    chosen = design(model, rule, conditions=conditions, foptd=found.foptd, **options)
    doubts = Doubts(model, found.fit.plausible, conditions)
    if rule == "robust":
        chosen = hedged(chosen, doubts, float(options.get("ms", DEFAULT_MS)))
    warnings = (*recording.warnings, *cautions(found), *chosen.warnings)
    return Identified(replace(chosen, warnings=warnings), recording, found, doubts.worst(chosen.gains)[0])
