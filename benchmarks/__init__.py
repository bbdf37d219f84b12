"""Speed and memory of the runtime, against plain baselines."""
