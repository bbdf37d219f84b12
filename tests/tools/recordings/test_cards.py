import pytest

from selfdrive_e2e.drives.importing.discovery import find_sources, source_files
from selfdrive_e2e.recordings.cards import forward_drives
from selfdrive_e2e.recordings.footage import Hints
from selfdrive_e2e.recordings.reader import open_footage
from tests.tools.replay.scenes import number_of, numbered, write_video

KNOWN = Hints(focal_px=90, pitch_deg=0, yaw_deg=0)


@pytest.fixture(scope="module")
def minute(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("card") / "a.mp4", numbered(30), fps=0.5).read_bytes()


def fill(card, names, content):
    for name in names:
        (card / name).parent.mkdir(parents=True, exist_ok=True)
        (card / name).write_bytes(content)


@pytest.mark.parametrize(
    ("front", "others"),
    [
        ("DCIM/Movie/2024_0101_12{m}00_0{m}F.MP4", ["DCIM/Movie/2024_0101_12{m}00_0{m}R.MP4"]),
        ("20240101_12{m}00_NF.mp4", ["20240101_12{m}00_NR.mp4", "20240101_12{m}00_EI.mp4"]),
        ("2024-01-01_12-{m}-00-front.mp4", ["2024-01-01_12-{m}-00-back.mp4", "2024-01-01_12-{m}-00-left_pillar.mp4"]),
        ("240101_12{m}00_001_FH.MP4", ["240101_12{m}00_001_FL.MP4", "240101_12{m}00_001_RH.MP4"]),
        ("20240101_12{m}00_00{m}_N_A.mp4", ["20240101_12{m}00_00{m}_N_B.mp4", "20240101_12{m}00_00{m}_N_C.mp4"]),
        ("Normal/Front/NO20240101-12{m}00.MP4", ["Normal/Back/NO20240101-12{m}00.MP4"]),
        ("2024010112{m}00_0000{m}.MP4", ["thumb/2024010112{m}00_0000{m}.MP4"]),
        ("CH1-20240101-12{m}00.mp4", ["CH2-20240101-12{m}00.mp4"]),
    ],
)
def test_each_makers_front_files_become_drives(tmp_path, minute, front, others):
    minutes, warnings = ["08", "09", "10", "30", "31"], []
    fill(tmp_path, [name.format(m=m) for name in (front, *others) for m in minutes], minute)
    fronts = tuple(tmp_path / front.format(m=m) for m in minutes)
    assert forward_drives(tmp_path, warnings.append) == [fronts[:3], fronts[3:]]
    assert len(warnings) == 1 and f"left out {5 * len(others)} files" in warnings[0]


@pytest.mark.parametrize(
    "drives",
    [
        [["Movie/2023_1231_235900F.MP4", "Movie/RO/2024_0101_000000F.MP4", "Movie/2024_0101_000100F.MP4"]],
        [["GH010007.MP4", "GH020007.MP4"], ["GH010008.MP4"], ["GH030008.MP4"], ["GOPR0009.MP4", "GP010009.MP4"]],
        [["01.mp4"], ["02.mp4"], ["rear-ended.mp4"], ["the way back.mp4"]],
        [[f"{car}/20240101_120{m}00.mp4" for m in "01"] for car in ("car", "van")],
    ],
)
def test_only_what_follows_on_is_joined_and_nothing_else_is_lost(tmp_path, minute, drives):
    fill(tmp_path, [name for drive in drives for name in drive], minute)
    assert forward_drives(tmp_path, pytest.fail) == [tuple(tmp_path / name for name in drive) for drive in drives]


def test_files_with_only_a_counter_join_by_the_time_inside_them(tmp_path):
    for number, time in enumerate(["12:00:00", "12:00:02", "13:00:00"]):
        tag = {"creation_time": f"2024-01-01T{time}Z"}
        write_video(
            tmp_path / f"GRMN000{number}.MP4",
            numbered(4),
            fps=2,
            prepare=lambda s, t=tag: s.container.metadata.update(t),
        )
    assert list(map(len, forward_drives(tmp_path, pytest.fail))) == [2, 1]


def test_a_card_plays_as_one_drive_over_gaps_and_overlaps(tmp_path):
    for second in (0, 2, 3, 7):
        write_video(tmp_path / f"2024_0101_12000{second}_F.MP4", numbered(10, start=5 * second), fps=5)
        write_video(tmp_path / f"2024_0101_12000{second}_R.MP4", numbered(1) * 10, fps=5)
    (tmp_path / "thumb.png").touch()
    footage = open_footage(tmp_path, KNOWN)
    seen = {step.time_s: number_of(step.frames.narrow) for step in footage.steps()}
    assert footage.duration_s == pytest.approx(9)
    assert [seen.get(fifth / 5) for fifth in range(45)] == [*range(25), *[None] * 10, *range(35, 45)]
    rear = open_footage(tmp_path, Hints(90, 0, 0, stream="rear"))
    assert [file.stem[-1] for file in rear.files] == ["R"] * 4


def test_import_finds_a_cards_drive_in_its_folder_or_among_named_files(tmp_path, minute):
    names = [f"DCIM/Movie/2024_0101_120{m}00_{camera}.MP4" for m in range(3) for camera in "FR"]
    fill(tmp_path, names, minute)
    fill(tmp_path, [f"DCIM/Photo/2024_0101_12{m}00.JPG" for m in range(10, 40)], b"")
    files = [tmp_path / name for name in names]
    for paths in ([tmp_path], files):
        (source,) = find_sources(paths)
        assert source_files(source, KNOWN) == files[::2]
    assert [source.path for source in find_sources(files[1:2])] == files[1:2]


def test_a_file_that_lost_its_index_does_not_spoil_the_drive_before_it(tmp_path, minute):
    fill(tmp_path, ["20240101_120000.mp4", "20240101_120100.mp4"], minute)
    fill(tmp_path, ["20240101_120200.mp4"], minute[: minute.rindex(b"moov") - 4])
    assert list(map(len, forward_drives(tmp_path, pytest.fail))) == [2, 1]
