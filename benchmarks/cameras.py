"""CPU time to decode a pair of frames, beside plain PyAV: `python -m selfdrive_e2e.benchmarks.cameras VIDEO`."""

import argparse
import json
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import av

from selfdrive_e2e.firmware_shims.cameras import camera_for_size
from selfdrive_e2e.firmware_shims.hevc_encoder import HevcEncoder
from selfdrive_e2e.firmware_shims.hevc_stream import HevcStream, read_packet
from selfdrive_e2e.firmware_shims.schema import encode_event
from selfdrive_e2e.firmware_shims.video_frames import frame_from_picture, open_input

FRAMES = 60  # two of a device's key intervals
REPEATS = 3


def hevc(
    pictures: list[av.VideoFrame], width: int, height: int, key_interval: int, bits_per_s: int
) -> dict[str, float]:
    """The pictures are encoded at the size, key interval and bit rate of a device."""
    camera = camera_for_size(width, height, wide=False)
    frames = [frame_from_picture(p.reformat(width, height, "yuv420p"), camera, n, n) for n, p in enumerate(pictures)]
    encoder = HevcEncoder(frames[0], key_interval, bits_per_s)
    packets = [fields for frame in frames for fields in encoder.encode(frame)]
    events = [encode_event("roadEncodeData", 0, fields) for fields in packets]

    def ours() -> None:
        stream = HevcStream(wide=False)
        for event in events:
            if stream.decode(read_packet(event, wide=False)) is None:
                raise RuntimeError(stream.fault)

    def plain() -> None:
        decoder = av.CodecContext.create("hevc", "r")
        for fields in packets:
            for picture in decoder.decode(av.Packet(fields["header"] + fields["data"])):
                picture.to_ndarray()

    ours_ms, plain_ms = (2e3 * _least_cpu_s(run) / len(events) for run in (ours, plain))
    return {
        "mbit_per_s": 8e-6 * 20 * sum(map(len, events)) / len(events),
        "pair_cpu_ms": ours_ms,
        "plain_pair_cpu_ms": plain_ms,
        "speedup": plain_ms / ours_ms,
    }


def _least_cpu_s(run: Callable[[], None]) -> float:
    times_s = []
    for _ in range(REPEATS):
        start_s = time.process_time()
        run()
        times_s.append(time.process_time() - start_s)
    return min(times_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", type=Path, help="footage of a drive")
    with open_input(f"file:{parser.parse_args().video}", {}) as container:
        pictures = list(islice(container.decode(video=0), FRAMES))
    results = {
        "hevc_1928x1208": hevc(pictures, 1928, 1208, 30, 10_000_000),
        "hevc_1344x760": hevc(pictures, 1344, 760, 20, 5_000_000),
    }
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
