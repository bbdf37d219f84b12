"""Bring HDR pictures to the standard range that the policy was trained on."""

import threading

import av
from av.video.reformatter import VideoReformatter

_HDR_TRANSFERS = (16, 18)  # FFmpeg's AVCOL_TRC_SMPTE2084 (PQ) and AVCOL_TRC_ARIB_STD_B67 (HLG)
_BT709 = 1
# FFmpeg takes seconds to build its table of colours, so one converter serves every picture.
_converter, _lock = VideoReformatter(), threading.Lock()


def tone_mapped(frame: av.VideoFrame) -> av.VideoFrame:
    """In BT.709, if it is HDR. Any other is returned as it is."""
    if frame.color_trc not in _HDR_TRANSFERS:
        return frame
    with _lock:
        return _converter.reformat(
            frame, format="yuv420p", dst_colorspace=_BT709, dst_color_trc=_BT709, dst_color_primaries=_BT709
        )
