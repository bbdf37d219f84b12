from dataclasses import replace
from itertools import islice

import av
import numpy as np
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.firmware_shims.cameras import cameras_for_size
from selfdrive_e2e.firmware_shims.hevc_encoder import HevcEncoder
from selfdrive_e2e.firmware_shims.hevc_stream import KEY_FRAME_FLAG, HevcStream, read_packet
from selfdrive_e2e.firmware_shims.schema import encode_event, service_of
from selfdrive_e2e.firmware_shims.video_frames import frame_from_picture
from selfdrive_e2e.geometry import Camera
from tests.firmware_shims.camera_feeds import KEY_INTERVAL, flat_video, luma_of, video_event
from tests.firmware_shims.rig import CAMERAS, picture

PHONE = cameras_for_size(1164, 874).narrow


def play(events, stream=None, wide=False):
    stream = stream or HevcStream(wide=wide)
    return [stream.decode(read_packet(event, wide=wide)) for event in events]


def shown(exposures):
    """The numbers of the packets that gave a picture, having checked that each gave its own."""
    frames = [exposure.frame for exposure in exposures if exposure]
    assert all(abs(frame.y.mean() - luma_of(frame.frame_id - 2)) < 1 for frame in frames)
    return [frame.frame_id - 2 for frame in frames]


def key_frame(frame, **options):
    return HevcEncoder(frame, **options).encode(frame)


@pytest.fixture(scope="module")
def highway(samples):
    with av.open(str(samples / "highway" / "solidWhiteRight.mp4")) as container:
        pictures = [picture.reformat(1344, 760, "yuv420p") for picture in islice(container.decode(video=0), 4)]
    frames = [frame_from_picture(picture, CAMERAS.narrow, 0, 0) for picture in pictures]
    encoder = HevcEncoder(frames[0], bits_per_s=5_000_000, x265="hash=1")
    return frames, [fields for frame in frames for fields in encoder.encode(frame)]


def test_each_packet_of_footage_gives_its_own_picture_at_once(highway):
    frames, video = highway
    for number, exposure in enumerate(play(video_event(n, video) for n in range(4))):
        errors = [np.abs(exposure.frame.y.astype(int) - frame.y).mean() for frame in frames]
        assert np.argmin(errors) == number
        assert errors[number] < 2
        assert np.abs(exposure.frame.v.astype(int) - frames[number].v).mean() < 2
        assert (exposure.frame.camera, exposure.frame.full_range) == (CAMERAS.narrow, False)
        assert (exposure.frame.time_ns, exposure.end_time_ns) == (number * 50_000_000, number * 50_000_000 + 15_000_000)


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: b"\x55" * len(data), id="garbage"),
        pytest.param(lambda data: data[:6], id="cut in the slice header"),
        pytest.param(lambda data: data + data, id="two pictures"),
        pytest.param(lambda data: data[:900] + bytes([data[900] ^ 4]) + data[901:], id="fails the picture's hash"),
    ],
)
def test_a_damaged_picture_is_not_painted_over(highway, number, damage):
    video, stream = highway[1], HevcStream(wide=False)
    data = video[number]["data"]
    events = [video_event(n, video) for n in range(3)]
    events[number] = video_event(number, video, data=damage(data))
    assert play(events, stream)[number:] == [None] * (3 - number)
    assert "damaged" in stream.fault


def test_joining_mid_stream_waits_for_a_key_frame():
    stream = HevcStream(wide=False)
    assert shown(play(map(video_event, range(3, 6)), stream)) == []
    assert stream.fault == "waiting for the first key frame"
    assert shown(play(map(video_event, range(6, 9)), stream)) == [6, 7, 8]
    assert stream.fault == ""


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        pytest.param([0, 1, 3, 4, 5, 6, 7], [0, 1, 6, 7], id="lost"),
        pytest.param([0, 1, 2, 3, 4, 5, 7, 8, 12], [0, 1, 2, 3, 4, 5, 12], id="key frame lost"),
        pytest.param([0, 1, 8, 9, 12], [0, 1, 12], id="a whole interval lost"),
        pytest.param([0, 1, 1, 2, 6], [0, 1, 6], id="repeated"),
        pytest.param([0, 2, 1, 3, 6], [0, 6], id="swapped"),
        pytest.param([600, 601, 0, 1], [600, 601, 0, 1], id="encoder restarted"),
        pytest.param([600, 601, 2, 3, 6], [600, 601, 6], id="restarted unseen"),
    ],
)
def test_after_a_break_there_is_no_picture_until_a_key_frame(numbers, expected):
    assert shown(play(map(video_event, numbers))) == expected


def test_a_frame_that_the_encoder_skipped_breaks_nothing():
    assert play([video_event(0), video_event(1, index={"frameId": 9})])[1].frame.frame_id == 9


def test_a_false_key_frame_and_one_without_its_header_give_no_picture():
    false_key = video_event(2, header=flat_video()[0]["header"], index={"flags": KEY_FRAME_FLAG})
    assert shown(play([video_event(0), false_key, video_event(3)])) == [0]
    assert shown(play([video_event(0, header=b""), video_event(1), video_event(KEY_INTERVAL)])) == [KEY_INTERVAL]


def test_the_size_selects_the_lens_and_may_change():
    exposures = play([video_event(0), video_event(1, key_frame(picture(PHONE, 99))), video_event(KEY_INTERVAL)])
    assert [exposure.frame.camera for exposure in exposures] == [CAMERAS.narrow, PHONE, CAMERAS.narrow]
    assert exposures[0].frame.y[-1, -1] == luma_of(0)  # it outlives its decoder
    assert play([video_event(0, wide=True)], wide=True)[0].frame.camera == CAMERAS.wide
    assert play([video_event(0, width=0, height=0)])[0].frame.camera == CAMERAS.narrow


def test_an_encoders_padding_is_cut_off():
    padded = picture(Camera.centred(1408, 768, 1.0), 0)
    y = np.zeros((768, 1408), np.uint8)
    y[:760, :1344] = 200
    (exposure,) = play([video_event(0, key_frame(replace(padded, y=y)), width=1344, height=760)])
    assert exposure.frame.camera == CAMERAS.narrow
    assert exposure.frame.y.min() > 190
    assert exposure.frame.full_range


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({}, "no known camera gives 64x64 frames"),
        ({"width": 1344, "height": 760}, "the pictures are 64x64, but are sent as 1344x760"),
    ],
)
def test_an_unknown_size_is_named(changes, fault):
    stream = HevcStream(wide=False)
    assert play([video_event(0, key_frame(picture(Camera.centred(64, 64, 1.0), 9)), **changes)], stream) == [None]
    assert fault in stream.fault


def test_a_stream_with_b_frames_is_refused():
    frame, stream = picture(Camera.centred(64, 64, 1.0), 9), HevcStream(wide=False)
    encoder = HevcEncoder(frame, x265="bframes=2:rc-lookahead=3")
    video = [fields for _ in range(12) for fields in encoder.encode(frame)]
    assert play([video_event(0, video), video_event(1, video)], stream) == [None, None]
    assert "reorders" in stream.fault


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"index": {"len": 1}}, "not as long"),
        ({"data": b""}, "empty"),
        ({"index": {"type": "bigBoxLossless"}}, "bigBoxLossless, not HEVC"),
        ({"sent_ns": 2**63}, "under 2"),
        ({"wide": True}, "not this camera's"),
    ],
)
def test_an_unusable_event_is_refused(changes, error):
    with pytest.raises(InputError, match=error):
        read_packet(video_event(0, **changes), wide=False)


def test_a_genuine_index_marks_key_frames_and_counts_packets_as_we_expect(parked_events):
    for service in ("roadEncodeIdx", "wideRoadEncodeIdx"):
        index = [getattr(event, service).to_dict() for event in parked_events if service_of(event) == service]
        events = [
            encode_event("roadEncodeData", 0, {"idx": entry, "data": bytes(entry["len"])}) for entry in index[:70]
        ]
        packets = [read_packet(event, wide=False) for event in events]
        assert [packet.encode_id for packet in packets] == list(range(70))
        assert [packet.encode_id for packet in packets if packet.key] == [0, 30, 60]


@pytest.mark.parametrize(("service", "wide"), [("roadEncodeData", False), ("wideRoadEncodeData", True)])
def test_events_built_with_openpilots_schema_decode(checkout, openpilot_log, service, wide):
    name = checkout.wire_name(service)
    events = [
        openpilot_log.Event.new_message(**{name: {**fields, "unixTimestampNanos": 2**60}}).to_bytes()
        for fields in flat_video()
    ]
    lumas = [exposure.frame.y.mean() for exposure in play(events, wide=wide)]
    assert lumas == pytest.approx([luma_of(number) for number in range(KEY_INTERVAL)], abs=1)
