from selfdrive_e2e.firmware_shims.link import OpenpilotLink
from selfdrive_e2e.firmware_shims.schema import encode_event


class Burst(list):
    def receive(self, timeout_s=0.0):
        return [("carState", data) for data in self]


def test_the_newest_readable_event_of_a_burst_counts():
    events = [encode_event("carState", time_ns, {"vEgo": speed}) for time_ns, speed in ((1, 10.0), (2, 20.0))]
    link = OpenpilotLink(Burst([*events, b"garbage"]))
    link.update()
    assert link.state(2).speed_mps == 20.0
