import shutil

import pytest

from selfdrive_e2e.cli import main
from selfdrive_e2e.drives.labelling.view import rgb_from_i420
from selfdrive_e2e.errors import InputError
from selfdrive_e2e.recipes import footage_node
from selfdrive_e2e.recipes.file import read_recipe
from selfdrive_e2e.recipes.graph import Options, build_nodes
from selfdrive_e2e.recipes.node import State
from selfdrive_e2e.trainer.data.selection import select_drives
from tests.tools.drives.labelling.flat_world import film
from tests.tools.replay.scenes import write_video

PART = """
kind = "footage"
root = "@real"
detector = "none"
depth = false
focal_px = 440
pitch_deg = 0
yaw_deg = 0
credit = "Us, CC0"
"""
RECIPE = f"""
preset = "tiny"
inputs = {{ real = [] }}
sources = {{ roads = {{ seed = 1 }}, real = {{ folder = "@first" }} }}
[nodes.first]{PART}recordings = [{{ path = "a.mp4", end_s = 1 }}]
[nodes.last]{PART}recordings = [{{ path = "a.mp4", start_s = 1, credit = "Them, MIT" }}]
[nodes.val]
kind = "drives"
seed = 9
[nodes.ego]
mix = {{ roads = 1, real = 1 }}
val = ["@val", "@last"]
"""


@pytest.fixture(scope="module")
def footage(tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    (folder / "a.csv").write_text("time,speed,yaw rate\n" + "".join(f"{second},15,0\n" for second in range(4)))
    write_video(folder / "a.mp4", [rgb_from_i420(picture) for picture in film(frames=10)[1].pictures], fps=5)
    return folder


def nodes_of(tmp_path, footage=None, text=RECIPE):
    (tmp_path / "recipe.toml").write_text(text)
    recipe = read_recipe(tmp_path / "recipe.toml")
    if footage:
        recipe.give("real", [footage])
    return build_nodes(recipe, tmp_path, Options(tmp_path / "out"))


def test_two_parts_of_a_video_are_imported_as_two_routes(footage, tmp_path, monkeypatch):
    monkeypatch.setattr(footage_node, "cores", lambda: 1)
    (tmp_path / "out").mkdir()
    first, last = (nodes_of(tmp_path, footage)[name] for name in ("first", "last"))
    assert first.run() == last.run() == 0 and first.state() is State.DONE
    drives = select_drives([first.output], [last.output])
    (train,), (aside,) = drives.train.values(), drives.held_out.values()
    assert train.arrays["time_s"][-1] < 1 <= aside.arrays["time_s"][0]
    assert [about["provenance"]["credit"] for about in drives.describe().values()] == [["Us, CC0"], ["Them, MIT"]]
    shutil.rmtree(train.path.parent)
    assert first.state() is State.BEGUN


def test_the_key_follows_the_files_and_the_settings_but_not_their_place(footage, tmp_path):
    key, copy = nodes_of(tmp_path, footage)["ego"].key, shutil.copytree(footage, tmp_path / "copy")
    assert nodes_of(copy, copy)["ego"].key == key
    assert nodes_of(tmp_path, footage, RECIPE.replace("end_s = 1", "end_s = 1, no_lead = true"))["ego"].key != key
    (copy / "a.csv").write_text("time,speed\n0,9\n")
    assert nodes_of(tmp_path, copy)["ego"].key != key


def test_without_footage_the_rest_of_the_recipe_stands(tmp_path, capsys):
    nodes = nodes_of(tmp_path)
    assert list(nodes) == ["val", "ego"] and nodes["ego"].config.val == (nodes["val"].output,)
    assert [source.seed for source in nodes["ego"].config.sources] == [1]
    assert main(["train", "all", "--recipe", str(tmp_path / "recipe.toml"), "--dry-run"]) == 0
    assert "(--input real=DIR), so the recipe runs without first and last" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("recording", "cause"),
    [
        ('path = "b.mp4"', "recording 1: .*b.mp4 does not exist"),
        ('path = "a.mp4", stering = false', "stering: there is no such setting"),
        ('path = "a.mp4", motion = "b.csv"', "motion takes a file"),
        ('path = "a.mp4" }, { path = "a.mp4"', "recording 2: .* is listed twice"),
    ],
)
def test_a_fault_in_a_recording_is_found_before_any_work(footage, tmp_path, recording, cause):
    with pytest.raises(InputError, match=cause):
        nodes_of(tmp_path, footage, RECIPE.replace('path = "a.mp4", end_s = 1', recording))


def test_a_source_that_borrows_needs_the_footage_and_forgets_it_when_there_is_none(footage, tmp_path):
    text = RECIPE.replace("seed = 1", 'seed = 1, borrow = "@first"').replace(", real = 1", "")
    text = text.replace("seed = 9", 'seed = 9\nborrow = "@first"')
    nodes, plain = nodes_of(tmp_path, footage, text), nodes_of(tmp_path, None, text)
    assert nodes["ego"].config.sources[0].borrow == nodes["first"].output and nodes["first"] in nodes["ego"].needs()
    assert plain["ego"].config.sources[0].borrow is None and plain["val"].key != nodes["val"].key
    (tmp_path / "elsewhere").mkdir()
    assert nodes_of(tmp_path / "elsewhere", footage, text)["ego"].key == nodes["ego"].key
