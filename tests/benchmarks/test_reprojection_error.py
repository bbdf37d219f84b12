from selfdrive_e2e.benchmarks.reprojection import measure_errors, render


def test_both_reprojectors_come_far_closer_to_true_renders_than_the_recording_does(tmp_path):
    errors = measure_errors([render(tmp_path, number) for number in range(4)], (0.5, 1, 2))
    assert errors["exact road"] < errors["degraded road"] < 0.4 * errors["unmoved road"]
    assert errors["opencv road"] < 0.5 * errors["unmoved road"]
