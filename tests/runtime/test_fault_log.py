import logging

import pytest

from selfdrive_e2e.fault_log import FaultLog


@pytest.fixture
def lines(caplog):
    """The log of a run of reports: "." is valid, "-" an aftermath, "d" valid after a drop, and a capital a cause."""

    def run(reports):
        caplog.set_level(logging.INFO)
        log = FaultLog(20.0)
        for frame_id, report in enumerate(reports):
            if report in ".d":
                log.valid(frame_id)
            else:
                log.invalid(frame_id, f"{report} {frame_id * 1.5:g} m", aftermath=report == "-")
            if report == "d":
                log.dropped(frame_id, "dropped")
        return caplog.messages

    return run


def test_a_lasting_fault_and_its_aftermath_are_one_line_even_if_its_numbers_change(lines):
    assert lines("A" * 500 + "----d..") == ["invalid at frame 0: A 0 m", "valid from frame 504"]


def test_a_flapping_fault_is_named_once_and_then_counted(lines):
    assert lines("A." * 500 + "." * 20) == [
        "invalid at frame 0: A 0 m",
        "valid from frame 1",
        "steady since frame 998, after 499 more invalid messages",
    ]


def test_two_causes_that_alternate_are_one_line_each(lines):
    assert len(lines("AB" * 500)) == 2


def test_an_aftermath_that_comes_alone_is_named(lines):
    assert lines("." * 30 + "d" * 100)[1:] == ["still valid at frame 30: dropped"]


def test_a_fault_that_keeps_returning_falls_silent_until_it_has_stayed_away_for_a_minute(lines):
    named = [line for line in lines(("A" + "." * 30) * 200 + "." * 1200 + "A") if ": A" in line]
    assert (len(named), named[-1]) == (11, "invalid at frame 7400: A 11100 m")
