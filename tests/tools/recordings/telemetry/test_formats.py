import shutil
import struct
from fractions import Fraction

import av
import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.recordings.telemetry import exiftool
from tests.tools.recordings.telemetry import loggers
from tests.tools.recordings.telemetry.loggers import SPEED_MPS, YAW_RATE_RPS, box, clock, fix, gpx, sentence, srt
from tests.tools.replay.scenes import numbered, write_video

KNOWN = Hints(90, 0, 0)
SECONDS = range(8)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("plain") / "a.mp4", numbered(16), fps=2)


def opened(path, content=None, hints=KNOWN):
    if content is not None:
        path.write_bytes(content)
    warnings = []
    return open_footage(path, hints, warnings.append), " ".join(warnings)


def assert_is_the_bend(footage, known_from_s=0):
    step = next(step for step in footage.steps() if step.time_s == 5)
    assert (step.vehicle.speed_mps, step.logged.yaw_rate_rps) == pytest.approx((SPEED_MPS, YAW_RATE_RPS), rel=0.02)
    assert footage.motion.span_s[0] == pytest.approx(known_from_s, abs=0.01)
    assert footage.motion.speed_mps.values == pytest.approx(SPEED_MPS, rel=0.02)


def table(header, row_at):
    return "\n".join([header, *(",".join(map(str, row_at(t))) for t in SECONDS)])


def dms(degrees, side):
    return (
        f'''"{abs(degrees) // 1:.0f} deg {abs(degrees) % 1 * 60 // 1:.0f}' {abs(degrees) * 3600 % 60:.4f}"" {side}"'''
    )


BESIDE = {
    "a.nmea": "$GSENSORD,0.1,0.2,0.3\r\n".join(map(sentence, SECONDS)),
    "a.NMEA": "".join(sentence(t, "GGA") for t in SECONDS),
    "a.gpx": gpx(SECONDS),
    "a.GPX": gpx(range(9), "<extensions><x:speed>20</x:speed></extensions>")[:-30],
    "a.srt": srt(lambda t: "<font>[iso : 100] [latitude: {:.7f}] [longtitude: {:.7f}]</font>".format(*fix(t))),
    "a.SRT": srt(lambda t: f"V.S 0.0m/s 72 km/h S{-fix(t)[0]:.7f} W{-fix(t)[1]:.7f}"),
    "a.Srt": srt(sentence),
    "a.csv": table(
        "GPSDateTime,GPSLatitude,GPSLongitude,GPSSpeed,GPSTrack",
        lambda t: (clock(t, "%Y:%m:%d %H:%M:%SZ"), dms(fix(t)[0], "S"), dms(fix(t)[1], "W"), 72, fix(t)[2]),
    ),
    "a.CSV": table(
        "Date,Time,Latitude,N/S,Longitude,E/W,X,Y",
        lambda t: (clock(t, "%d/%m/%Y,%H:%M:%S"), -fix(t)[0], "S", -fix(t)[1], "W", t % 2, 0.1),
    ),
    "a.Csv": table(
        "cts,date,GPS (Lat.) [deg],GPS (Long.) [deg],GPS (2D speed) [m/s]",
        lambda t: (1000 * t, clock(t, "%Y-%m-%dT%H:%M:%S.000Z"), *fix(t)[:2], 20),
    ),
    "a.cSv": table("__time,/carState/vEgo,/carState/yawRate", lambda t: (812 + t, 20, -YAW_RATE_RPS)),
    "a.csV": table(
        "gear_state,frame_seq_no,vehicle_speed_mps,latitude_deg,longitude_deg,heading_deg",
        lambda t: ("GEAR_DRIVE", 500 + 2 * t, 20, *fix(t)),
    ),
}


@pytest.mark.parametrize("name", BESIDE)
def test_each_file_beside_a_video_gives_the_same_bend(tmp_path, plain, name):
    (tmp_path / name).write_text(BESIDE[name], "utf-16" if name.isupper() else "utf-8")
    assert_is_the_bend(opened(tmp_path / "a.mp4", plain.read_bytes())[0])


def test_a_cold_start_and_a_garbled_sentence_shift_nothing(tmp_path, plain):
    lines = [sentence(t, valid=t > 1) for t in SECONDS]
    lines[4] = lines[4].replace("38.877", "98.877")
    (tmp_path / "20240101_120000_N.gps").write_text("".join(lines))
    footage, warnings = opened(tmp_path / "20240101_120000_NF.mp4", plain.read_bytes())
    assert_is_the_bend(footage, known_from_s=2)
    assert "3 without a GPS fix" in warnings


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (srt(lambda t: "Doing 90 km/h here" if t == 3 else "Look at that"), "give no speed"),
        ('<gpx><trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk></gpx>', "no track points with a time"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx/>', "XML entities"),
        (sentence(0, valid=False) * 5, "two rows with a GPS fix"),
    ],
)
def test_a_useless_track_is_an_error_if_named_and_else_a_warning(tmp_path, plain, content, cause):
    (tmp_path / "a.srt").write_text(content)
    footage, warnings = opened(tmp_path / "a.mp4", plain.read_bytes())
    assert footage.motion is None and cause in warnings
    with pytest.raises(InputError, match=cause):
        opened(plain, hints=Hints(90, 0, 0, motion=tmp_path / "a.srt"))


@pytest.mark.parametrize("camera", ["Novatek", "Vantrue", "Novatek TS", "BlackVue"])
def test_dashcams_gps_is_read_from_inside_the_video(tmp_path, plain, camera):
    records, video = [loggers.novatek_record(t, valid=t > 1) for t in SECONDS], plain.read_bytes()
    if camera == "Novatek TS":
        video = write_video(tmp_path / "a.ts", numbered(16), fps=2).read_bytes() + b"".join(
            map(loggers.ts_packet, records)
        )
    elif camera == "BlackVue":
        video = loggers.with_blackvue(video, SECONDS)
    else:
        records = records if camera == "Novatek" else [sentence(t, valid=t > 1).encode() for t in SECONDS]
        video = loggers.with_novatek(video, records)
    assert_is_the_bend(opened(tmp_path / "a.mov", video)[0], known_from_s=0 if camera == "BlackVue" else 2)


def remuxed(plain, path, *, before=lambda _: b"", beside=()):
    """With bytes before each picture, and a second stream that has a packet each second."""
    with av.open(str(plain)) as source, av.open(str(path), "w") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        side = target.add_mux_stream("mov_text") if beside else None
        for old in source.demux():
            if old.size:
                packet = av.Packet(before(float(old.pts * old.time_base)) + bytes(old))
                packet.stream, packet.time_base, packet.is_keyframe = stream, old.time_base, old.is_keyframe
                packet.pts, packet.dts, packet.duration = old.pts, old.dts, old.duration
                target.mux(packet)
        for second, content in enumerate(beside):
            packet = av.Packet(content)
            packet.stream, packet.time_base = side, Fraction(1)
            packet.pts, packet.dts, packet.duration = second, second, 1
            target.mux(packet)
    return path


@pytest.mark.parametrize("key", [b"GPS5", b"GPS9"])
def test_a_gopros_gps_is_read_once_it_has_a_lock(tmp_path, plain, key):
    path = remuxed(plain, tmp_path / "a.mp4", beside=[loggers.gpmf(t, key, locked=t > 0) for t in SECONDS])
    assert_is_the_bend(opened(path)[0], known_from_s=1)


def test_nmea_in_a_subtitle_stream_is_read(tmp_path, plain):
    path = remuxed(
        plain, tmp_path / "a.mp4", beside=[b"\0\x60gsensor,1,2;" + sentence(t)[1:].encode() for t in SECONDS]
    )
    assert_is_the_bend(opened(path)[0])


def test_a_teslas_speed_and_gear_are_read_from_its_pictures(tmp_path, plain):
    path = remuxed(plain, tmp_path / "a.mp4", before=lambda t: loggers.tesla_unit(t, gear=2 if t < 1 else 1))
    footage, _ = opened(path)
    assert_is_the_bend(footage)
    assert [vehicle.reversing for _, vehicle in footage][:60:20] == [True, False, False]


def other_makers(plain):
    records = (
        struct.pack(
            "<2diH6BB3x",
            *(-loggers.packed(angle) for angle in fix(t)[:2]),
            0,
            72,
            *map(int, clock(t, "%y %m %d %H %M %S").split()),
            round(fix(t)[2] / 2),
        )
        for t in SECONDS
    )
    return plain.read_bytes() + box(b"gps0", b"".join(records))


@pytest.mark.skipif(not shutil.which(exiftool.PROGRAM), reason="needs ExifTool")
def test_exiftool_reads_another_makers_box(tmp_path, plain):
    footage, _ = opened(tmp_path / "-a é.mp4", other_makers(plain))
    assert footage.motion.speed_mps.at(SECONDS) == pytest.approx(SPEED_MPS)


def test_without_exiftool_only_a_file_that_may_need_it_says_so(tmp_path, plain, monkeypatch):
    monkeypatch.setattr(exiftool, "PROGRAM", "no-such-program")
    assert "install ExifTool" in opened(tmp_path / "a.mp4", other_makers(plain))[1]
    assert opened(plain)[1] == ""


def test_each_of_a_cards_files_brings_its_own_gps(tmp_path, plain):
    (tmp_path / "20240101_120000F.mp4").write_bytes(loggers.with_blackvue(plain.read_bytes(), SECONDS))
    (tmp_path / "20240101_120008F.srt").write_text(srt(lambda _: "50 MPH"))
    shutil.copy(plain, tmp_path / "20240101_120008F.mp4")
    assert opened(tmp_path)[0].motion.speed_mps.at([7, 8, 15])[:, 0] == pytest.approx([20, 22.352, 22.352], abs=0.01)


@pytest.mark.parametrize(
    ("name", "span_s", "outcome"),
    [
        ("20240101_020037.mp4", 100, -40),  # two hours east of Greenwich
        ("20231231_235957.mp4", 100, 0),
        ("20240101_020037.mp4", 2000, "one of -40, -1840"),
        ("a.mp4", 100, 0),
    ],
)
def test_a_longer_track_is_laid_on_the_video_by_its_clock(tmp_path, plain, name, span_s, outcome):
    (tmp_path / "day.gpx").write_text(gpx(range(span_s)))
    hints = Hints(90, 0, 0, motion=tmp_path / "day.gpx")
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            opened(tmp_path / name, plain.read_bytes(), hints)
        return
    footage, warnings = opened(tmp_path / name, plain.read_bytes(), hints)
    assert footage.motion.span_s[0] == outcome
    assert ("no clock ties them" in warnings) == (name == "a.mp4")
