"""What a batch keeps of each replay's summary."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from selfdrive_e2e.replay.report.episodes import Moment


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class BundleName(_Part):
    file: str
    sha256: str


class Differences(_Part):
    model: BundleName
    failures: list[str]
    regressions: list[Moment]


class Findings(_Part):
    model: BundleName
    steps: int
    valid_steps: int
    warnings: list[str]
    worst_moments: list[Moment]
    comparison: Differences | None = None

    @property
    def differs(self) -> bool:
        return bool(self.comparison and self.comparison.failures)


def findings_in(summary: dict[str, Any]) -> Findings | None:
    """None if it is not as replay wrote it."""
    try:
        return Findings.model_validate(summary)
    except ValidationError:
        return None
