"""How a world model and its tokenizer are trained, beyond the settings that every stage has."""

from pydantic import BaseModel, ConfigDict, Field


class TokenizerOptions(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    perceptual: float = Field(default=0.0, ge=0, le=100)  # the weight of that loss


class WorldOptions(BaseModel):
    """Named after their flags, which docs/world-model.md explains. Each is off at 0."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    noise_augmentation: float = Field(default=0.3, ge=0, le=1)
    own_context: float = Field(default=0.3, ge=0, le=1)
    non_expert: float = Field(default=0.35, ge=0, le=1)
    pose_dropout: float = Field(default=0.1, ge=0, le=1)
    dynamics_weight: float = Field(default=0.1, ge=0, le=100)
    noise_bias: float = Field(default=1 / 3, ge=0, le=1)
    short_windows: float = Field(default=0.75, ge=0, le=1)
    perceptual: float = Field(default=0.0, ge=0, le=100)
