"""How a world model is trained, beyond the settings that every stage has."""

from pydantic import BaseModel, ConfigDict, Field


class WorldOptions(BaseModel):
    """Each is off at 0."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    noise_augmentation: float = Field(0.3, ge=0, le=1, description="share of windows whose context is secretly noised")
    own_context: float = Field(0.3, ge=0, le=1, description="share of steps that follow the model's own frames")
    non_expert: float = Field(0.35, ge=0, le=1, description="share of windows from non-expert drives, if there are any")
    pose_dropout: float = Field(0.1, ge=0, le=1, description="share of expert windows shown without poses")
    dynamics_weight: float = Field(0.1, ge=0, le=100, description="weight of the dynamics-consistency loss")
    noise_bias: float = Field(1 / 3, ge=0, le=1, description="share of noise times under 1/2 that are moved above it")
    short_windows: float = Field(0.75, ge=0, le=1, description="share of steps with more windows, of 0.6 s of context")
    perceptual: float = Field(0.0, ge=0, le=100, description="weight of a loss on DINOv2's features")
    plan_weight: float = Field(0.15, ge=0, le=100, description="weight of the Plan Head's loss")
