import signal
import time

import psutil

from selfdrive_e2e.jobs.isolated import Failure, run_isolated


def test_a_job_that_raises_or_kills_its_worker_costs_no_other():
    jobs = ["1 + 1", "1 / 0", f"__import__('signal').raise_signal({signal.SIGKILL})", "__import__('os')._exit(7)", "3"]
    results = dict(run_isolated(eval, jobs, 2))
    assert [results[job] for job in jobs] == [
        2,
        Failure("ZeroDivisionError: division by zero"),
        Failure("its worker was killed, perhaps for lack of memory: try fewer --workers"),
        Failure("its worker crashed: exit status 7"),
        3,
    ]


def test_closing_stops_a_running_job_and_lets_it_clean_up(tmp_path):
    endless = f"""
import os, pathlib, time
path = pathlib.Path({str(tmp_path / "busy")!r})
try:
    path.with_suffix(".new").write_text(str(os.getpid()))
    path.with_suffix(".new").rename(path)
    time.sleep(600)
finally:
    path.unlink()
"""
    outcomes = run_isolated(exec, [endless, "pass"], 2)
    assert next(outcomes) == ("pass", None)
    while not (tmp_path / "busy").exists():
        time.sleep(0.01)
    worker = int((tmp_path / "busy").read_text())
    outcomes.close()
    assert not psutil.pid_exists(worker) and not (tmp_path / "busy").exists()
