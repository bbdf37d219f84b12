"""Inject one fault, and note what the daemon does."""

import time
from dataclasses import dataclass

from selfdrive_e2e.benchmarks.faults.catalogue import Fault
from selfdrive_e2e.benchmarks.faults.track import Heard, Track

SETTLING_FRAMES = 25  # after a second of health, the log takes a fault for a new one

_MAX_FRAMES = 40


@dataclass(frozen=True)
class Outcome:
    frames: int  # sent from the injection up to the first invalid message, or the exit
    invalid_s: float | None  # from the injection; None if no message was invalid
    exit_s: float | None
    invalid_after: int  # how many of the healthy frames that followed were answered as invalid


def inject(track: Track, fault: Fault, more_frames: int = 0) -> Outcome:
    """Keep the fault up until it is noticed and for `more_frames`, then drive on until the daemon recovers or exits."""
    daemon, messages = track.car.daemon, track.heard["modelV2"]
    start = len(messages)

    def noticed() -> Heard | None:
        return next((heard for heard in messages[start:] if not heard.valid), None)

    injected_s, frames = time.monotonic(), 0
    while frames < _MAX_FRAMES and daemon.running and not noticed():
        track.play(track.next_moment() if fault.once and frames else fault.inject(track))
        frames += 1
    for _ in range(0 if fault.once else more_frames):
        track.play(fault.inject(track))

    exit_s, invalid_after = None, 0
    if fault.exit_status is not None:
        track.listen(lambda: False)
        exit_s = time.monotonic() - injected_s
    else:
        last_id, end = track.frame_id, len(track.heard["modelV2"])
        track.cruise(5)
        invalid_after = len({h.frame_id for h in track.heard["modelV2"][end:] if not h.valid and h.frame_id > last_id})
    first = noticed()
    return Outcome(frames, first.at_s - injected_s if first else None, exit_s, invalid_after)
