"""The sources that a stage learns from: folders of stored drives, and the generator."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator

from selfdrive_e2e.drives.frames import Cameras
from selfdrive_e2e.roadgen import VERSION, Encounter
from selfdrive_e2e.roadgen.borrow import open_library
from selfdrive_e2e.roadgen.generate import DriveSpec

Weight = Annotated[float, Field(gt=0, le=1e6)]  # a source's share of the frames is its weight over the sum of them


class Scenes(BaseModel):
    """A kind of generated driving. The fields are the flags of `data generate`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    seed: int = Field(ge=0, lt=1 << 63)
    clip_frames: int = Field(default=12, ge=2, le=3000)
    depth: bool = False
    lane_changes: bool = False
    non_expert: bool = False
    traffic: bool = False
    encounter: Literal["", Encounter] = ""
    version: int = Field(default=VERSION, ge=1, le=VERSION)  # of the generator
    borrow: Path | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.lane_changes and (self.traffic or self.encounter or self.non_expert):
            raise ValueError("lane_changes cannot go with traffic, encounter or non_expert")
        if self.borrow and self.version < 2:
            raise ValueError("version 1 of the generator cannot borrow from real drives")
        return self

    def provenance(self) -> dict[str, Any]:
        """Its settings, with what it borrows in place of the folder. A folder with nothing to lend is refused."""
        borrowed = {"borrowed": open_library(self.borrow).provenance()} if self.borrow else {}
        return self.model_dump(mode="json", exclude={"borrow"}) | borrowed

    def spec(self, cameras: Cameras, clips: int) -> DriveSpec:
        return DriveSpec(cameras, clips=clips, **self.model_dump(include=set(Scenes.model_fields)))


class Generated(Scenes):
    """An endless run of drives, each generated shortly before it is needed."""

    weight: Weight = 1.0


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    folder: Path
    weight: Weight = 1.0


def _kind(source: Any) -> str:
    return "stored" if isinstance(source, Stored) or (isinstance(source, dict) and "folder" in source) else "generated"


Source = Annotated[Annotated[Stored, Tag("stored")] | Annotated[Generated, Tag("generated")], Discriminator(_kind)]
