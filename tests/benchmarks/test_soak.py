import json
import subprocess
import sys

import pytest

from selfdrive_e2e.benchmarks.soak import Record

SOAK = [sys.executable, "-m", "selfdrive_e2e.benchmarks.soak"]


def test_unanswered_frames_are_drops_and_a_passing_peak_of_memory_is_growth():
    memory_kb = [{"private": private, "shared": 500} for private in (1000, 9000, 2000)]
    answered = {frame_id: 8_000_000 for frame_id in range(100, 300) if frame_id not in (150, 299)}
    figures = Record(1.0, range(100, 300), answered, messages=200, invalid=3, memory_kb=memory_kb).figures()
    assert (figures["dropped_percent"], figures["invalid_percent"]) == pytest.approx((1.0, 1.5))
    assert (figures["resident_growth_mb"], figures["private_growth_mb"]) == pytest.approx((8.192, 1.024))
    assert (figures["shared_growth_mb"], figures["latency_p50_ms"]) == (0, 8)


def test_a_short_run_drives_the_real_daemon_and_its_status_is_the_verdict(make_bundle, tmp_path):
    pytest.importorskip("msgq", reason="msgq runs only on Linux")
    flags = ["--minutes=0.01", f"--model={make_bundle()}", f"--json={tmp_path / 'soak.json'}"]
    child = subprocess.run([*SOAK, *flags], capture_output=True, text=True)
    assert child.stderr == ""
    result = json.loads((tmp_path / "soak.json").read_text())
    assert child.returncode == (not all(result["met"].values()))
    assert result["figures"]["frames"] == 12
    assert 0 < result["figures"]["latency_p50_ms"] <= result["figures"]["latency_max_ms"]
    assert any("1928x1208 and 1928x1208" in line for line in result["log"])
