import numpy as np
import pytest

from selfdrive_e2e.benchmarks.labels.__main__ import main
from selfdrive_e2e.benchmarks.labels.logged import placed
from selfdrive_e2e.benchmarks.labels.scores import lead_samples, summary


def test_an_unknown_lead_is_neither_found_nor_called_absent():
    probs, leads = np.array([[1], [np.nan], [0], [1], [1]]), np.full((5, 1, 1, 4), 22.0)
    found = {"lead_probs": probs, "leads": leads, "time_s": np.arange(5)}
    rows = summary([lead_samples(found, np.array([20, 20, 20, 20, np.nan]), np.full(5, 21))])
    assert rows["lead within 60 m: labelled"]["share"] == 0.5
    assert rows["lead within 60 m: called absent"]["share"] == 0.25
    assert rows["no lead: given one"] == {"count": 1, "share": 1}
    assert rows["lead distance within 60 m, %"]["median"] == pytest.approx(10)


def test_a_clip_is_placed_in_its_log_by_its_turning_or_not_at_all():
    log_s, times_s = np.arange(600) / 10, np.arange(20) / 5
    log = np.rec.fromarrays(
        [log_s, 15 + 0 * log_s, 0.004 * np.exp(-((log_s - 32) ** 2))], names="Time,vEgo,op_curvature_actual"
    )
    turning_rps = 0.06 * np.exp(-((times_s[:, None] - 2) ** 2)) * [0, 0, 1] + 0.001
    clip = {"time_s": times_s, "speed_mps": np.full(20, 12.0), "rotation_rps": turning_rps}
    assert placed(log, clip)["Time"][:, 0] == pytest.approx([30])
    assert not len(placed(log, clip | {"rotation_rps": -3 * turning_rps})["Time"])


def test_a_folder_without_truth_is_refused(tmp_path, capsys):
    assert main(["--clips", str(tmp_path)]) == 1 and "holds no" in capsys.readouterr().err
