"""The names by which a route, or some of its segments, may be asked for."""

import pytest

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recordings.reader import open_footage
from selfdrive_e2e.recordings.segments import find_segments
from tests.tools.replay.routes import ROUTE, write_segment

DONGLE = "0123456789abcdef"


@pytest.fixture(scope="module", params=["{route}--{number}/", "{dongle}_{route}--{number}--", "{route}/{number}/"])
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("routes")
    for route, number in [*((ROUTE, number) for number in (0, 2, 3, 4)), ("00000001--aaaaaaaaaa", 1)]:
        for name in ("qcamera.ts", "qlog.zst", "rlog.zst"):
            path = folder / (request.param.format(dongle=DONGLE, route=route, number=number) + name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
    return folder


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        (f"{ROUTE}/2:3", [2, 3]),
        (f"{ROUTE}/3", [3]),
        (f"{ROUTE}--3", [3]),
        (f"{ROUTE}/3:", [3, 4]),
        (f"{ROUTE}/:2", [0, 2]),
        (f"{ROUTE}/-1", [4]),
        (f"{ROUTE}/-2:", [3, 4]),
        (f"{ROUTE}/0:99", [0, 2, 3, 4]),
        (f"{DONGLE}/{ROUTE}/2:3", [2, 3]),
        (f"{DONGLE}|{ROUTE}/2:3", [2, 3]),
    ],
)
def test_a_range_includes_its_end(folder, name, numbers):
    assert [segment.number for segment in find_segments(folder / name)] == numbers


def test_a_selector_chooses_the_log(folder):
    for selector, log in (("q", "qlog"), ("r", "rlog")):
        segments = find_segments(folder / ROUTE / "2:3" / selector)
        assert [segment.files.keys() for segment in segments] == [{"qcamera", log}] * 2


@pytest.mark.parametrize("span", ["1", "7:9", "3:2"])
def test_a_range_of_no_segment_says_which_there_are(folder, span):
    with pytest.raises(InputError, match="the route has 0, 2, 3, 4"):
        find_segments(folder / ROUTE / span)


@pytest.mark.parametrize("name", ["rlog (1).zst", "rlog(2).zst", "rlog copy.zst", "rlog - Copy.zst"])
def test_a_second_download_of_a_log_is_used_unless_the_first_is_there(tmp_path, name):
    prefix = f"{DONGLE}_{ROUTE}--0--"
    first = write_segment(tmp_path, prefix=prefix, video="qcamera.ts") / f"{prefix}rlog.zst"
    first.rename(tmp_path / (prefix + name))
    assert next(open_footage(tmp_path).steps()).vehicle.speed_mps == 10
    first.touch()
    assert find_segments(tmp_path)[0].files["rlog"] == first


def test_a_log_that_may_be_any_segments_is_named_and_not_used(tmp_path):
    (write_segment(tmp_path, video="qcamera.ts") / "rlog.zst").rename(tmp_path / "rlog (1).zst")
    warnings = []
    assert next(open_footage(tmp_path, warn=warnings.append).steps()).vehicle.speed_mps is None
    assert any("rlog (1).zst is not read" in warning for warning in warnings)
