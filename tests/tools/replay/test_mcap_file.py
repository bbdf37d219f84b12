"""replay.mcap, as MCAP's own reader sees it."""

import base64
import csv
import json
import sys
from collections import defaultdict

import av
import jsonschema
import pytest
from mcap.reader import make_reader

from selfdrive_e2e.cli import main
from tests.tools.replay.routes import START_NS, write_segment
from tests.tools.replay.scenes import numbered, write_video

AIM = ["--fov-deg=60", "--pitch-deg=0", "--yaw-deg=0"]


def read(path):
    """Each topic's times and messages. They must fit their schemas, which must name every field."""
    topics, validators = defaultdict(dict), {}
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        for schema, channel, message in reader.iter_messages():
            assert (schema.encoding, channel.message_encoding) == ("jsonschema", "json")
            assert message.publish_time == message.log_time  # PlotJuggler goes by the one, and Foxglove by the other
            definition = json.loads(schema.data) | {"additionalProperties": False}
            validator = validators.setdefault(schema.name, jsonschema.Draft202012Validator(definition))
            topics[channel.topic][message.log_time] = content = json.loads(message.data)
            validator.validate(content)
        assert reader.get_summary().statistics.message_count == sum(map(len, topics.values()))
        assert next(reader.iter_metadata()).metadata == {"format_version": "1"}
    return topics, validators.keys()


def test_it_holds_the_rows_the_car_and_the_video_on_the_routes_clock(make_bundle, tmp_path):
    segment, out = write_segment(tmp_path / "segment", frame_ids=range(44), video="qcamera.ts"), tmp_path / "out"
    bundles = ["--model", make_bundle(light_probs=[0, 0, 0, 1], visibility=1), "--compare", make_bundle(curvature=1e-3)]
    assert main(list(map(str, ["replay", segment, "--out", out, "--mcap", *bundles]))) == 3
    topics, schemas = read(out / "replay.mcap")
    times_ns = [START_NS + 50_000_000 * frame for frame in range(44)]
    for topic, name in (("/policy", "predictions.csv"), ("/compared", "compared.csv")):
        assert list(topics[topic]) == times_ns
        with (out / name).open(newline="") as file:
            for message, row in zip(topics[topic].values(), csv.DictReader(file), strict=True):
                assert {key: str(message.get(key, "")) for key in row} == row
    assert [topics["/car"][time_ns]["speed_mps"] for time_ns in times_ns] == list(range(10, 54))
    road = topics["/policy/road"][times_ns[5]]
    assert (road["plan_t"][-1], road["plan_x"][-1], road["left_lane_y"][0], road["right_edge_y"][0]) == (
        10,
        200,
        -1.8,
        6,
    )

    assert "foxglove.CompressedVideo" in schemas and list(topics["/video"]) == times_ns
    assert topics["/video"][times_ns[21]]["timestamp"] == {"sec": 501, "nsec": 50_000_000}
    packets = [base64.b64decode(message["data"]) for message in topics["/video"].values()]
    with av.open(str(out / "overlay.mp4")) as container:
        overlay = [frame.to_ndarray().mean() for frame in container.decode(video=0)]
    for first in (0, 40):  # a player may begin at any key frame, and each message must give one picture at once
        decoder = av.CodecContext.create("h264", "r")
        assert packets[first].startswith(b"\0\0\0\1")
        for packet, level in zip(packets[first:], overlay[first:], strict=True):
            [frame] = decoder.decode(av.Packet(packet))
            assert frame.to_ndarray().mean() == pytest.approx(level, abs=0.3)


def test_what_is_unknown_is_left_out_and_a_later_run_drops_the_file(make_bundle, tmp_path):
    clip, out = write_video(tmp_path / "clip.mp4", numbered(6)), tmp_path / "out"
    command = ["replay", str(clip), "--out", str(out), "--model", str(make_bundle(lane_lines=float("nan"))), *AIM]
    assert main([*command, "--no-video", "--mcap"]) == 0
    topics, _ = read(out / "replay.mcap")
    assert topics.keys() == {"/car", "/policy"}
    assert "speed_mps" not in topics["/car"][0] and "left_lane_y" not in topics["/policy"][0]
    assert main([*command, "--no-video"]) == 0
    assert not (out / "replay.mcap").exists()


def test_without_the_extra_it_is_named_before_any_work(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "mcap", None)
    assert main(["replay", str(tmp_path / "absent.mp4"), "--out", str(tmp_path / "out"), "--mcap"]) == 1
    assert 'pip install ".[mcap]"' in capsys.readouterr().err
