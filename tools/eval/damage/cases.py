"""The suite's scenes, and all that is done to each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from selfdrive_e2e.eval.damage.pictures import Blur, Cover, Spoiler, frozen, glare
from selfdrive_e2e.eval.longitudinal import Encounter
from selfdrive_e2e.eval.scenarios import Scenario
from selfdrive_e2e.eval.stress import StressScenario
from selfdrive_e2e.frames import Frame, FramePair
from selfdrive_e2e.geometry import Calibration
from selfdrive_e2e.roadgen.road import Setting
from selfdrive_e2e.vehicle import VehicleState


@dataclass(frozen=True)
class Damage:
    """One thing that is wrong: some cameras' pictures, or a number that the policy is told."""

    kind: str
    name: str
    spoiler: Spoiler | None = None
    cameras: tuple[str, ...] = ()
    blinds: bool = False  # a camera shows nothing of the present, so the messages have to become invalid
    speed_gain: float = 1.0
    focal_gain: float = 1.0
    pitch_deg: float = 0.0
    yaw_deg: float = 0.0

    def frames(self, frames: FramePair, first: FramePair, count: int) -> FramePair:
        def spoiled(camera: str) -> Frame:
            frame: Frame = getattr(frames, camera)
            if self.spoiler and camera in self.cameras:
                frame = self.spoiler(frame, getattr(first, camera), count)
            return replace(frame, camera=replace(frame.camera, focal_px=frame.camera.focal_px * self.focal_gain))

        return FramePair(spoiled("narrow"), spoiled("wide") if frames.wide else None)

    def vehicle(self, vehicle: VehicleState) -> VehicleState:
        assert vehicle.speed_mps is not None and vehicle.calibration == Calibration()
        calibration = Calibration((0.0, math.radians(self.pitch_deg), math.radians(self.yaw_deg)))
        return replace(vehicle, speed_mps=vehicle.speed_mps * self.speed_gain, calibration=calibration)


@dataclass(frozen=True)
class Scene:
    name: str
    scenario: Scenario = field(repr=False)

    @property
    def one_camera(self) -> bool:
        return isinstance(self.scenario, StressScenario) and self.scenario.one_camera


@dataclass(frozen=True)
class Case:
    scene: Scene
    damage: Damage

    @property
    def name(self) -> str:
        return f"{self.scene.name}: {self.damage.name}"


def _road(number: int, setting: Setting, weather: str, speed_mps: float, one_camera: bool) -> Scene:
    scenario = StressScenario(
        number=1000 + number,  # beyond the stress suite's, so the roads are other ones
        setting=setting,
        speed_mps=speed_mps,
        weather=weather,
        lines="clear",
        delay_s=0.25,
        gain=1.0,
        miscalibrated=False,
        one_camera=one_camera,
    )
    return Scene(f"{setting.value}, {weather}, {speed_mps:.0f} m/s", scenario)


SCENES = [
    _road(1, Setting.MOTORWAY, "sun", 27.0, one_camera=False),
    _road(2, Setting.RURAL, "night", 18.0, one_camera=False),
    Scene(
        "behind a lead, overcast, 22 m/s",
        Encounter(1 / 700, 0.0, 22.0, kind="slower lead", weather="overcast", other_mps=21.0, gap_m=45.0),
    ),
    _road(3, Setting.RURAL, "overcast", 22.0, one_camera=True),
    _road(4, Setting.URBAN, "rain", 13.0, one_camera=True),
]

_PARTIAL_COVERS = (
    Cover("left half"),
    Cover("left half", soft=True, bright=True),
    Cover("right half", soft=True),
    Cover("right half", bright=True),
    Cover("lower part", bright=True),
    Cover("lower part", soft=True),
    Cover("middle"),
    Cover("middle", soft=True, bright=True),
)
_TO_A_LENS = [
    *(Damage("partial cover", str(cover), cover) for cover in _PARTIAL_COVERS),
    *(Damage("whole cover", str(cover), cover, blinds=True) for cover in (Cover("all"), Cover("all", bright=True))),
    *(Damage("blur", f"blurred by {std_deg} deg", Blur(std_deg)) for std_deg in (0.3, 1.0)),
    Damage("glare", "glare", glare),
    Damage("frozen", "frozen", frozen, blinds=True),
]
_TO_A_NUMBER = [
    # A dead sensor, a wrong scale, and miles and kilometres an hour taken for metres a second.
    *(Damage("speed", f"speed times {gain}", speed_gain=gain) for gain in (0.0, 0.5, 2.24, 3.6)),
    *(Damage("calibration", f"yaw {deg:+.0f} deg off", yaw_deg=deg) for deg in (2.0, -4.0)),
    *(Damage("calibration", f"pitch {deg:+.0f} deg off", pitch_deg=deg) for deg in (-2.0, 4.0)),
    *(Damage("focal length", f"focal length times {gain}", focal_gain=gain) for gain in (0.7, 1.4)),
]
_ONE_CAMERA = {"the only camera": ("narrow",)}
_TWO_CAMERAS = {"narrow camera": ("narrow",), "wide camera": ("wide",)}
_TO_BOTH_LENSES = [damage for damage in _TO_A_LENS if damage.kind in ("glare", "frozen")] + _TO_A_LENS[:1]


def _aimed(damages: list[Damage], targets: Mapping[str, tuple[str, ...]]) -> list[Damage]:
    return [
        replace(damage, name=f"{target}, {damage.name}", cameras=cameras)
        for target, cameras in targets.items()
        for damage in damages
    ]


def _damages(scene: Scene) -> list[Damage]:
    if scene.one_camera:
        return _aimed(_TO_A_LENS, _ONE_CAMERA) + _TO_A_NUMBER
    both = _aimed(_TO_BOTH_LENSES, {"both cameras": ("narrow", "wide")})
    return _aimed(_TO_A_LENS, _TWO_CAMERAS) + both + _TO_A_NUMBER


DAMAGE = [Case(scene, damage) for scene in SCENES for damage in _damages(scene)]
