"""Sampling with the KV cache against sampling without it, in the same run."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from selfdrive_e2e.trainer.models.world_config import CONTEXT_FRAMES
from selfdrive_e2e.trainer.world_model.dream import Dream
from selfdrive_e2e.trainer.world_model.evaluation.clips import STEPS, Studio

ROUNDS = 5


def cache_gain(studio: Studio) -> dict[str, Any]:
    """Whole frames with a full 2 s of context, with the priors and the filling of the cache counted."""
    shot, anchor = studio.scenes.recorded(CONTEXT_FRAMES), studio.scenes.anchor(CONTEXT_FRAMES, STEPS)
    seconds: dict[bool, list[float]] = {True: [], False: []}
    latents = {}
    for cached in ROUNDS * [True, False]:
        dream = Dream(studio.model, replace(studio.sampling, cached=cached, recorded_frames=CONTEXT_FRAMES))
        for step in range(CONTEXT_FRAMES):
            dream.see(studio.scenes.recorded(step))
        began = time.perf_counter()
        latents[cached] = dream.draw(shot, anchor).latents
        seconds[cached].append(time.perf_counter() - began)
    cached_s, uncached_s = (float(np.median(seconds[cached])) for cached in (True, False))
    return {
        "cache_speedup": uncached_s / cached_s,
        "cache_max_difference": float(np.abs(latents[True] - latents[False]).max()),
        "cached_frames_per_s": len(studio.takes) / cached_s,
    }
