"""What one camera does to the picture."""

from dataclasses import dataclass

from selfdrive_e2e.roadgen.elements import Rgb

UNLIMITED_TAN = 100.0


@dataclass(frozen=True)
class Sensor:
    """The twin of `Sensor` in `csrc/render/scene.h`. The defaults are a flawless camera."""

    gain: Rgb = (1.0, 1.0, 1.0)
    gamma: float = 1.0
    black_level: float = 0.0
    saturation: float = 1.0
    vignette: float = 0.0
    blur_px: float = 0.0
    noise: float = 0.0
    quantiser: float = 0.0
    exposure_s: float = 0.0
    bonnet_tan: float = UNLIMITED_TAN
    bonnet_curve: float = 0.0
    bonnet_colour: Rgb = (0.0, 0.0, 0.0)
    bonnet_gloss: float = 0.0
    reflection: float = 0.0
    raindrops: float = 0.0
    half_width_tan: float = UNLIMITED_TAN
    up_tan: float = UNLIMITED_TAN
    down_tan: float = UNLIMITED_TAN
    seed: int = 0
    exposure_drift: float = 0.0  # automatic exposure hunts by this share
    bonnet_mirror: float = 0.0  # how many rows of the horizon each row of the bonnet mirrors; 0 is a dull bonnet
    dashboard_tan: float = UNLIMITED_TAN  # below the bonnet's far edge
    vents: float = 0.0  # their brightness in the glass
    wiper_period_s: float = 0.0
    # The rest are applied to a drive's frames by `recorder.Recorder`, and the renderer does not read them.
    window_slant: tuple[float, float] = (0.0, 0.0)  # the roll and pitch of the mount, which the warp turns into these
    distortion: float = 0.0  # left after undistortion: a ray at tan r is drawn near r (1 - distortion r^2)
    codec: str = ""  # "h264" or "hevc"
    codec_qp: int = 0
