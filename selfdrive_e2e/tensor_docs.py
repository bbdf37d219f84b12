"""What each tensor of a graph means, for whoever opens the file in another tool. docs/bundle-format.md says more."""

from selfdrive_e2e.manifest import Manifest

_FRAME = (
    "The frame warped to the metadata's {0}_camera, as full-range BT.601 in six half-size planes: Y[0::2,0::2], "
    "Y[1::2,0::2], Y[0::2,1::2], Y[1::2,1::2], U, V. Unseen pixels are Y = 0, U = V = 128"
)
_PLAN = "at 33 times, 10 s * (i/32)^2"
_LINE = "y and z at 33 distances, 192 m * (i/32)^2"
_MEANINGS = {
    "narrow": _FRAME.format("narrow"),
    "wide": _FRAME.format("wide") + ". With one camera, warp its frame to both",
    "narrow_past": "What `narrow` was frame_gap_s ago. Until there is such a frame, no output may be used",
    "wide_past": "What `wide` was frame_gap_s ago",
    "feature_history": "Earlier `features`, history_spacing_s apart, oldest first; the last row is one spacing old. "
    "Rows for which there are none yet are zeros",
    "lane_change_impulses": "Left and right, oldest first. Row -1 - k is 1 if the lane change under way began k to "
    "k + 1 history spacings ago. All zeros keeps the lane",
    "speed_mps": "The car's speed, never negative",
    "left_hand_traffic": "1 where traffic keeps left",
    "action_delay_s": "How far ahead the action applies. Lateral: the actuator's delay + 0.075 s of pipeline + "
    "steering_smoothing_s. Longitudinal: the actuator's delay + 0.075 s",
    "curvature": "The path to steer, positive to the right. Filter it with steering_filter_order equal lags that add "
    "up to steering_smoothing_s, and keep it within 3 m/s^2 and 5 m/s^3",
    "acceleration": "The acceleration to command. Keep it from -3.5 to 2",
    "road_prob": "That there is a road to follow",
    "plan_position": f"The likeliest plan's x, y and z {_PLAN}",
    "plan_velocity": f"The plan's velocity {_PLAN}",
    "plan_acceleration": f"The plan's acceleration {_PLAN}",
    "plan_orientation": f"The plan's roll, pitch and yaw {_PLAN}",
    "plan_orientation_rate": f"The plan's rates of roll, pitch and yaw {_PLAN}",
    "lane_lines": f"Four lines from left to right, of which 1 and 2 bound our lane: {_LINE}",
    "lane_line_probs": "That each lane line exists",
    "road_edges": f"The left and right edges: {_LINE}",
    "leads": "The lead now, in 2 s and in 4 s: its x, y, speed and acceleration at 0, 2, ... 10 s",
    "lead_probs": "That each lead exists",
    "translation_mps": "The camera's velocity between the past and the present frame",
    "rotation_rps": "The camera's rates of roll, pitch and yaw between the past and the present frame",
    "wide_from_device_rad": "The wide camera's roll, pitch and yaw",
    "camera_height_m": "The camera's height above the road",
    "lane_change_probs": "No lane change, one to the left and one to the right, at 0, 2, 4 and 6 s",
    "features": "Keep these for later steps' `feature_history`",
    "visibility": "For the narrow and the wide camera, the share of the road ahead that it shows usably",
    "light_probs": "The traffic light ahead: none, green, amber, red",
    "stop_line_m": "The distance to the traffic light's stop line; meaningless without a light",
}
_STOCK_FRAME = "As openpilot's modeld warps the {} camera's frame, at video levels, in six half-size planes"
_STOCK_MEANINGS = {
    **{name: _STOCK_FRAME.format(name) for name in ("narrow", "wide")},
    "lane_change_impulses": "Columns 3 and 4 of openpilot's desire_pulse: left and right",
    "action_delay_s": "How far ahead the action applies, lateral and longitudinal: the actuator's delay, the "
    "metadata's modeld.pipeline_delay_s and that action's smoothing",
    "curvature": "The path to steer, positive to the right, before steering_smoothing_s and any limit",
    "acceleration": "The acceleration to command, before the metadata's modeld.acceleration_smoothing_s",
    "should_stop": "1 to hold the car still",
    "desire_state": "Which of openpilot's eight desires is being driven",
    "desire_prediction": "Which of openpilot's eight desires the driver will have at 0, 2, 4 and 6 s",
    "engaged_prob": "That openpilot is engaged",
    "disengage_probs": "Within 2, 4, ... 10 s: a take-over by throttle, brake or wheel; braking of 3, 4 or 5 m/s^2",
    "gas_press_probs": "That the throttle is pressed at 0, 2, ... 10 s",
    "road_translation_m": "From the camera to the road",
}


def describe_model(manifest: Manifest) -> str:
    return (
        f"A selfdrive-e2e driving policy, to be run {manifest.rate_hz:g} times a second. Axes are x forward, y right "
        "and z down, from the camera, level with the road. The metadata gives its cameras, units and timing, as JSON. "
        f"Trained on: {manifest.trained_on}. Status: {manifest.control_status}."
    )


def describe_tensor(manifest: Manifest, name: str) -> str:
    feeds = {output: state for state, output in manifest.recurrent_state.items()}
    if name in manifest.recurrent_state:
        meaning = f"What `{manifest.recurrent_state[name]}` was history_spacing_s ago; zeros at the start"
    elif manifest.modeld and name in _STOCK_MEANINGS:
        meaning = _STOCK_MEANINGS[name]
    elif name in _MEANINGS:
        meaning = _MEANINGS[name]
    elif name in feeds:
        meaning = f"Keep this for a later step's `{feeds[name]}`"
    elif name.endswith("_std"):
        meaning = f"The standard deviation of `{name.removesuffix('_std')}`"
    else:
        meaning = "Particular to this model"
    spec = manifest.inputs.get(name) or manifest.outputs.get(name)
    return f"{meaning}. Unit: {spec.unit}." if spec and spec.unit else f"{meaning}."
