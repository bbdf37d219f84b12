"""The worst moments of a replay: what counts as one, how severe it is, and how it is put in words."""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from selfdrive_e2e.action import MIN_ROAD_PROB, STANDSTILL_MPS
from selfdrive_e2e.driver import NO_PAST_FRAME, PIPELINE_DELAY_S
from selfdrive_e2e.prediction import Confidence
from selfdrive_e2e.replay.answer import Answer
from selfdrive_e2e.replay.report.causes import braking_cause
from selfdrive_e2e.replay.report.episodes import Episodes, Moment

MOST_OF_A_KIND, MOST = 4, 12
LEAST_SEVERITY = 0.1
LEAST_BRAKING_MPS2 = 0.5  # less is a lifted foot
# A severity of 1 is each of these.
STEERING_APART_MPS2, ACCEL_APART_MPS2, _BRAKING_MPS2, _JERK_MPS3 = 0.5, 1.5, 2.0, 2.5
INVALID_SEVERITY = 3.0
_LATE_S = 0.1  # past a command's due time, a gap in the footage has hidden what the driver did


class WorstMoments:
    def __init__(self) -> None:
        self._episodes = Episodes(MOST_OF_A_KIND)
        # When a command takes effect, its time, and its value.
        self._due_curvatures: deque[tuple[float, float, float]] = deque()
        self._due_accels: deque[tuple[float, float, float]] = deque()
        self._last: tuple[float, float] | None = None  # the time and curvature of the step before, if it was valid

    def add(self, answer: Answer) -> None:
        self._against_driver(answer)
        prediction = answer.prediction
        if prediction.valid:
            self._sight(answer)
            self._steering(answer)
            self._braking(answer)
            return
        self._last = None
        if prediction.reason != NO_PAST_FRAME:
            self._add(
                "invalid", answer.step.time_s, INVALID_SEVERITY, partial("Not valid: {}".format, prediction.reason)
            )

    def worst(self) -> list[Moment]:
        """The hardest braking is among them, whatever else happened."""
        moments = self._episodes.ranked()
        hardest = next((moment for moment in moments if moment.kind == "braking"), None)
        return moments[:MOST] if hardest is None or hardest in moments[:MOST] else [*moments[: MOST - 1], hardest]

    def _add(self, kind: str, time_s: float, severity: float, describe: Callable[[], str]) -> None:
        if severity >= LEAST_SEVERITY:
            self._episodes.add(kind, time_s, severity, describe)

    def _sight(self, answer: Answer) -> None:
        outputs = answer.prediction.outputs
        if "road_prob" in outputs and outputs["road_prob"].item() < MIN_ROAD_PROB:
            self._add("no_road", answer.step.time_s, 1.0, lambda: "Sees no road")
        elif answer.prediction.confidence is Confidence.RED:
            self._add("confidence", answer.step.time_s, 1.0, lambda: "Confidence is low")

    def _against_driver(self, answer: Answer) -> None:
        step, curvature, accel_mps2 = answer.step, answer.driven_curvature, answer.step.logged.accel_mps2
        for asked_s, asked in _now_due(self._due_curvatures, step.time_s):
            if curvature is not None:
                self._steers_apart("driver", asked_s, (asked - curvature) * answer.speed_mps**2, "the driver")
        for asked_s, asked in _now_due(self._due_accels, step.time_s):
            if accel_mps2 is not None:
                self._brakes_less("driver_braking", asked_s, asked, accel_mps2, "The driver")

    def _steering(self, answer: Answer) -> None:
        time_s, curvature, squared = answer.step.time_s, answer.prediction.desired_curvature, answer.speed_mps**2
        self._due_curvatures.append(
            (time_s + answer.step.vehicle.lateral_delay_s + PIPELINE_DELAY_S, time_s, curvature)
        )
        if (logged := answer.step.logged.model_curvature) is not None:
            self._steers_apart("logged_model", time_s, (curvature - logged) * squared, "the logged model")
        if self._last:
            jerk = abs(curvature - self._last[1]) * squared / (time_s - self._last[0])
            self._add("jerk", time_s, jerk / _JERK_MPS3, lambda: f"Steering changes at {jerk:.1f} m/s³")
        self._last = time_s, curvature

    def _braking(self, answer: Answer) -> None:
        if answer.speed_mps < STANDSTILL_MPS or answer.prediction.should_stop:  # the brake only holds the car
            return
        time_s, accel_mps2 = answer.step.time_s, answer.prediction.desired_accel
        self._due_accels.append(
            (time_s + answer.step.vehicle.longitudinal_delay_s + PIPELINE_DELAY_S, time_s, accel_mps2)
        )
        if (logged := answer.step.logged.model_accel_mps2) is not None:
            self._brakes_less("logged_model_braking", time_s, accel_mps2, logged, "The logged model")
        if accel_mps2 <= -LEAST_BRAKING_MPS2:
            self._add("braking", time_s, -accel_mps2 / _BRAKING_MPS2, partial(_braking_text, answer))

    def _steers_apart(self, kind: str, time_s: float, apart_mps2: float, whom: str) -> None:
        self._add(kind, time_s, abs(apart_mps2) / STEERING_APART_MPS2, partial(_steering_text, apart_mps2, whom))

    def _brakes_less(self, kind: str, time_s: float, asked_mps2: float, their_mps2: float, who: str) -> None:
        if their_mps2 <= -LEAST_BRAKING_MPS2 and asked_mps2 - their_mps2 >= LEAST_BRAKING_MPS2:
            text = "{} brakes at {:.1f} m/s², but the policy asks for {:+.1f}".format
            self._add(
                kind, time_s, (asked_mps2 - their_mps2) / ACCEL_APART_MPS2, partial(text, who, -their_mps2, asked_mps2)
            )


def _steering_text(apart_mps2: float, whom: str) -> str:
    return f"Steers {abs(apart_mps2):.2f} m/s² {'right' if apart_mps2 > 0 else 'left'} of {whom}"


def _braking_text(answer: Answer) -> str:
    text = f"Brakes at {-answer.prediction.desired_accel:.1f} m/s² {braking_cause(answer)}"
    if (driven_mps2 := answer.step.logged.accel_mps2) is None:
        return text
    did = f"brakes at {-driven_mps2:.1f} m/s²" if driven_mps2 <= -LEAST_BRAKING_MPS2 else "does not brake"
    return f"{text}. The driver {did}"


def _now_due(commands: deque[tuple[float, float, float]], time_s: float) -> Iterator[tuple[float, float]]:
    """Take out the commands that take effect at `time_s`: when each was given, and its value."""
    while commands and commands[0][0] <= time_s:
        due_s, asked_s, asked = commands.popleft()
        if time_s - due_s < _LATE_S:
            yield asked_s, asked
