"""The worst moments of a replay, found in constant memory."""

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass

from selfdrive_e2e.driver import NO_PAST_FRAME, PIPELINE_DELAY_S
from selfdrive_e2e.prediction import Confidence
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.replay.comparison import lateral_difference_mps2

APART_S = 2.0  # peaks of one kind that are closer than this are one moment
MOST_OF_A_KIND, MOST = 4, 12
LEAST_SEVERITY = 0.1
# A severity of 1 is each of these.
_DISAGREEMENT_MPS2, _JERK_MPS3, _LATENCY_MS = 0.5, 2.5, 50.0
_LATENCY_SHOWN_MS = 25.0


@dataclass(frozen=True)
class Moment:
    time_s: float
    kind: str
    severity: float
    text: str


class WorstMoments:
    def __init__(self) -> None:
        self._found: dict[str, list[Moment]] = defaultdict(list)
        self._peaks: dict[str, Moment] = {}
        self._due: deque[tuple[float, float, float]] = deque()  # when a command takes effect, its time, its curvature
        self._last: tuple[float, float] | None = None  # the time and curvature of the step before, if it was valid
        self._states: dict[str, bool] = {}

    def add(self, answer: Answer, other: Answer | None) -> None:
        for moment in (*self._faults(answer), *self._steering(answer, other)):
            peak = self._peaks.get(moment.kind)
            if moment.severity < LEAST_SEVERITY:
                continue
            if peak and moment.time_s - peak.time_s > APART_S:
                self._found[peak.kind] = _worst([*self._found[peak.kind], peak], MOST_OF_A_KIND)
            elif peak and moment.severity <= peak.severity:
                continue
            self._peaks[moment.kind] = moment

    def worst(self) -> list[Moment]:
        kinds = (_worst([*self._found[kind], peak], MOST_OF_A_KIND) for kind, peak in self._peaks.items())
        return _worst([moment for moments in kinds for moment in moments], MOST)

    def _faults(self, answer: Answer) -> Iterator[Moment]:
        time_s, prediction = answer.step.time_s, answer.prediction
        invalid = not prediction.valid and prediction.reason != NO_PAST_FRAME
        states = [
            ("invalid", invalid, 3.0, f"Not valid: {prediction.reason}"),
            ("confidence", prediction.valid and prediction.confidence is Confidence.RED, 1.0, "Confidence is low"),
        ]
        for kind, holds, severity, text in states:
            if holds and not self._states.get(kind):  # only where it begins
                yield Moment(time_s, kind, severity, text)
            self._states[kind] = holds
        if prediction.valid and answer.latency_ms > _LATENCY_SHOWN_MS:
            yield Moment(time_s, "latency", answer.latency_ms / _LATENCY_MS, f"Step took {answer.latency_ms:.0f} ms")

    def _steering(self, answer: Answer, other: Answer | None) -> Iterator[Moment]:
        time_s, curvature, squared = answer.step.time_s, answer.prediction.desired_curvature, answer.speed_mps**2
        while self._due and self._due[0][0] <= time_s:
            due_s, asked_s, asked = self._due.popleft()
            if (driven := answer.driven_curvature) is not None and time_s - due_s < 0.1:
                yield _disagreement(asked_s, "driver", (asked - driven) * squared, "the driver")
        if not answer.prediction.valid:
            self._last = None
            return
        self._due.append((time_s + answer.step.vehicle.lateral_delay_s + PIPELINE_DELAY_S, time_s, curvature))
        if (logged := answer.step.logged.model_curvature) is not None:
            yield _disagreement(time_s, "logged_model", (curvature - logged) * squared, "the logged model")
        if other and other.prediction.valid:
            side = 1 if curvature > other.prediction.desired_curvature else -1
            yield _disagreement(time_s, "compared", side * lateral_difference_mps2(answer, other), "the other bundle")
        if self._last:
            jerk = abs(curvature - self._last[1]) * squared / (time_s - self._last[0])
            yield Moment(time_s, "jerk", jerk / _JERK_MPS3, f"Steering changes at {jerk:.1f} m/s³")
        self._last = time_s, curvature


def _disagreement(time_s: float, kind: str, apart_mps2: float, whom: str) -> Moment:
    text = f"Steers {abs(apart_mps2):.2f} m/s² {'right' if apart_mps2 > 0 else 'left'} of {whom}"
    return Moment(time_s, kind, abs(apart_mps2) / _DISAGREEMENT_MPS2, text)


def _worst(moments: list[Moment], count: int) -> list[Moment]:
    return sorted(moments, key=lambda moment: (-moment.severity, moment.time_s))[:count]
