from fractions import Fraction

import av
import numpy as np
import pytest

from selfdrive_e2e.drives.importing.video import clip_recording
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.picture import bgr_from_frame
from selfdrive_e2e.recordings.reader import open_footage
from tests.samples import HIGHWAY_FRAMES
from tests.tools.replay.scenes import CAMERA, number_of, numbered, street, write_video

LEVEL = Hints(pitch_deg=0, yaw_deg=0)
COLOURS = np.uint8([[[30, 30, 220], [40, 200, 40]], [[220, 60, 20], [240, 240, 240]]])


def quadrants(width=96, height=64):
    return COLOURS[np.ix_(np.arange(height) * 2 // height, np.arange(width) * 2 // width)]


def first_frame(path):
    return next(iter(open_footage(path, LEVEL)))[0].narrow


def colours_of(frame):
    return bgr_from_frame(frame, (40, 40))[10::20, 10::20].astype(int)


@pytest.mark.parametrize("fps", [10, 24, 25, Fraction(30000, 1001), 40])
def test_any_frame_rate_becomes_20_hz(tmp_path, fps):
    steps = list(open_footage(write_video(tmp_path / "a.mp4", numbered(round(fps)), fps=fps), LEVEL).steps())
    assert [step.frames.narrow.time_ns for step in steps] == [k * 50_000_000 for k in range(20)]
    for step in steps:
        assert number_of(step.frames.narrow) == step.source_frame
        assert abs(step.source_frame / fps - step.time_s) <= 0.501 / fps


def test_variable_frame_rate_follows_the_timestamps(tmp_path):
    path = write_video(tmp_path / "a.mkv", numbered(6), times_ms=[7000, 7010, 7045, 7190, 7240, 7300])
    assert [number_of(frames.narrow) for frames, _ in open_footage(path, LEVEL)] == [0, 2, 2, 3, 3, 4, 5]


def test_fps_replaces_the_timestamps(tmp_path):
    footage = open_footage(write_video(tmp_path / "a.mp4", numbered(3), fps=60), Hints(fps=10))
    assert [number_of(frames.narrow) for frames, _ in footage] == [0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize("name", ["a.mp4", "a.avi", "a.mkv"])
def test_tags_that_are_not_utf_8_are_no_obstacle(tmp_path, name):
    def tag(stream):
        stream.container.metadata["title"] = stream.metadata["title"] = "Z?rich"

    path = write_video(tmp_path / name, numbered(3), prepare=tag)
    assert path.read_bytes().count(b"Z?rich") == 2
    path.write_bytes(path.read_bytes().replace(b"Z?rich", "Zürich".encode("latin-1")))
    assert [number_of(frames.narrow) for frames, _ in open_footage(path, LEVEL)] == [0, 1, 2]


def test_files_joined_end_to_end_keep_playing(tmp_path):
    part = write_video(tmp_path / "part.ts", numbered(30)).read_bytes()
    (tmp_path / "joined.ts").write_bytes(part * 2)
    footage = open_footage(tmp_path / "joined.ts", Hints(90, 0, 0), pytest.fail)
    assert [number_of(frames.narrow) for frames, _ in footage] == [*range(30)] * 2
    assert footage.duration_s == pytest.approx(3)


def with_streams(path, *streams):
    """Each is a name, a width and whether it is the default. Its pictures' number is its place."""
    with av.open(str(path), "w") as container:
        added = [container.add_stream("mpeg4", rate=20, width=width, height=width * 3 // 4) for _, width, _ in streams]
        for stream, (name, _, default) in zip(added, streams, strict=True):
            stream.metadata["handler_name"], stream.disposition = name, av.stream.Disposition(default).value
        for place, stream in enumerate(added):
            (image,) = numbered(1, (stream.width, stream.height), place)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, "bgr24")) + stream.encode(None))
    return path


@pytest.mark.parametrize(
    "streams",
    [
        [("Rear", 400, 1), ("Front", 400, 0)],
        [("Cabin camera", 400, 1), ("Video", 400, 0)],
        [("Video", 400, 0), ("Video", 400, 1)],
        [("Video", 64, 1), ("Video", 400, 1)],
    ],
)
def test_the_front_stream_is_chosen_aloud_and_stream_overrides_it(tmp_path, streams):
    path, warnings = with_streams(tmp_path / "a.mp4", *streams), []
    for choice, number in ((None, 1), (0, 0)):
        frames, _ = next(iter(open_footage(path, Hints(90, 0, 0, stream=choice), warnings.append)))
        assert number_of(frames.narrow) == number
    assert len(warnings) == 1 and "--stream" in warnings[0]
    with pytest.raises(InputError, match=r"no video stream 2.*1: 400x300"):
        open_footage(path, Hints(stream=2))


@pytest.mark.parametrize("name", ["list.mp4", "list.m3u8", "qcamera.ts"])
@pytest.mark.parametrize(
    "script",
    ["ffconcat version 1.0\nfile other.ts\n", "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.ts\n"],
    ids=["concat", "live playlist"],
)
def test_a_list_of_other_files_is_refused_whatever_its_name(tmp_path, name, script):
    write_video(tmp_path / "other.ts", numbered(20))
    (tmp_path / name).write_text(script)
    warnings = []
    with pytest.raises(InputError) as refusal:
        open_footage(tmp_path / name, LEVEL, warnings.append)
    assert "is a playlist or concat script" in " ".join([*warnings, str(refusal.value)])


@pytest.mark.parametrize("kept", [-4, 40, None], ids=["no index", "half an index", "zeros in its place"])
def test_a_lost_index_is_named(tmp_path, kept):
    path = write_video(tmp_path / "a.mp4", numbered(3))
    data = path.read_bytes()
    index = data.rindex(b"moov")
    path.write_bytes(data[: index + kept] if kept else data[: index - 4] + bytes(4096))
    with pytest.raises(InputError, match="lost its index"):
        open_footage(path)


@pytest.mark.parametrize(
    ("pix_fmt", "size", "matrix", "levels"),
    [
        ("yuv420p", (96, 64), "ITU601", "MPEG"),
        ("yuv420p", (96, 64), "ITU601", "JPEG"),
        ("yuv420p", (96, 64), "ITU709", "MPEG"),
        ("yuv420p", (97, 65), "ITU709", "JPEG"),
        ("yuv420p10le", (96, 64), "ITU709", "MPEG"),
        ("yuv422p10le", (96, 64), "ITU601", "JPEG"),
        ("yuv444p", (97, 65), "ITU709", "MPEG"),
        ("bgr0", (97, 65), "ITU601", "JPEG"),
    ],
)
def test_every_pixel_format_gives_the_same_colours(tmp_path, pix_fmt, size, matrix, levels):
    def tag(stream):
        stream.codec_context.colorspace = {"ITU601": 6, "ITU709": 1}[matrix]
        stream.codec_context.color_range = {"MPEG": 1, "JPEG": 2}[levels]

    options = {"dst_colorspace": matrix, "src_color_range": "JPEG", "dst_color_range": levels}
    path = write_video(tmp_path / "a.mkv", [quadrants(*size)], codec="ffv1", pix_fmt=pix_fmt, prepare=tag, **options)
    frame = first_frame(path)
    assert (frame.camera.width, frame.camera.height) == size
    assert np.abs(colours_of(frame) - COLOURS).max() <= 4


def test_grey_video_keeps_its_levels(tmp_path):
    frame = first_frame(write_video(tmp_path / "a.mkv", numbered(1, start=2), codec="ffv1", pix_fmt="gray"))
    assert np.abs(colours_of(frame) - 30).max() <= 1


@pytest.mark.parametrize(("turns", "flip"), [(1, False), (2, False), (3, False), (0, True), (1, True)])
def test_video_is_turned_as_its_metadata_says(tmp_path, turns, flip):
    stored = np.rot90(quadrants()[:, ::-1] if flip else quadrants(), -turns)
    path = write_video(tmp_path / "a.mp4", [stored], prepare=lambda s: s.set_display_rotation(90 * turns, hflip=flip))
    frame = first_frame(path)
    assert frame.y.shape == (64, 96)
    assert np.abs(colours_of(frame) - COLOURS).max() <= 6


def test_wide_pixels_are_made_square(tmp_path):
    def anamorphic(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    assert first_frame(write_video(tmp_path / "a.mp4", [quadrants()], prepare=anamorphic)).y.shape == (64, 128)


def test_a_cut_off_recording_keeps_what_is_whole(tmp_path):
    noise = list(np.random.default_rng(0).integers(0, 256, (20, 64, 96, 3), np.uint8))
    path = write_video(tmp_path / "a.ts", noise)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 21 // 40])
    warnings = []
    assert 9 <= len(list(open_footage(path, LEVEL, warnings.append))) <= 11
    assert "cut short" in warnings[0]


def test_a_clip_with_audio_first_is_read_whole(samples):
    frames = 221 if samples.real else HIGHWAY_FRAMES
    assert sum(1 for _ in open_footage(samples / "highway/solidWhiteRight.mp4", LEVEL)) == round(frames / 25 * 20)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.mp4", b"", "is empty"),
        ("a.mp4", b"not a video" * 100, "not a readable video"),
        ("notes.txt", b"a line of text\n" * 1000, "video"),
        ("drive.zst", b"a renamed log", "name it rlog"),
        ("a.png", b"\x89PNG and nothing more", "not a readable image"),
    ],
)
def test_what_is_not_footage_is_refused_by_name(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        open_footage(tmp_path / name)


def test_sound_alone_is_refused(tmp_path):
    with av.open(str(tmp_path / "a.wav"), "w") as container:
        stream = container.add_stream("pcm_s16le", rate=8000, layout="mono")
        sound = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), "s16", "mono")
        sound.sample_rate = 8000
        container.mux(stream.encode(sound))
    with pytest.raises(InputError, match="holds no video"):
        open_footage(tmp_path / "a.wav")


def test_hdr_is_tone_mapped(tmp_path):
    """Greys of 20, 200 and 600 cd/m^2 in PQ: a shadow, paper white and a highlight."""
    power = (np.array([20, 200, 600]) / 10_000) ** 0.1593017578125
    coded = ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375

    def tag(stream):
        stream.codec_context.color_trc, stream.codec_context.color_primaries, stream.codec_context.colorspace = 16, 9, 9

    image = np.tile(np.repeat(np.round(255 * coded), 32).astype(np.uint8)[None, :, None], (64, 1, 3))
    frame = first_frame(write_video(tmp_path / "a.mkv", [image], codec="ffv1", pix_fmt="yuv420p10le", prepare=tag))
    shadow, white, highlight = bgr_from_frame(frame, (96, 64))[32, 16::32, 1].astype(int)
    assert shadow == pytest.approx(255 * 0.1 ** (1 / 2.4), abs=8)
    assert 235 < white <= highlight


def test_receding_scenery_is_replayed_as_reversing_and_not_imported(tmp_path):
    ahead = [np.dstack([grey] * 3) for grey in street(count=17)]
    hints, warnings = Hints(CAMERA.focal_px, 0, 0), []
    for name, pictures in (("front", ahead), ("rear", ahead[::-1]), ("backing out", ahead[::-1] + ahead)):
        clip = open_footage(write_video(tmp_path / "a.mp4", pictures, fps=10), hints, warnings.append)
        assert next(iter(clip))[1].reversing == (name == "rear")
        if name == "rear":
            with pytest.raises(InputError, match="SCENERY RECEDES"):
                clip_recording(clip, warnings.append)
    assert len(warnings) == 1 and "rear camera" in warnings[0]
