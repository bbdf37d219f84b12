"""What each stage needs to train for a few steps at the `tiny` size."""

from selfdrive_e2e.trainer import registry
from selfdrive_e2e.trainer.engine.run import weights_path

# The settings that take another stage's weights. A stage comes after those that it uses.
USES = {
    "ego": {},
    "planner": {},
    "extractor": {},
    "tokenizer": {},
    "temporal": {"init": "extractor", "ego": "ego"},
    "world-model": {"tokenizer": "tokenizer"},
    "policy": {"init": "temporal", "teacher": "planner", "ego": "ego"},
    "privileged": {"ego": "ego"},
    "student": {"init": "temporal", "teacher": "privileged"},
    "inverse-dynamics": {"init": "temporal"},
    "reward": {"tokenizer": "tokenizer"},
}
_OWN = {"temporal": {"longitudinal_head": True}, "policy": {"actors": 1, "rollout_batch_size": 2}}


def weights_of(root, stage):
    return weights_path(stage, registry.config_type(stage).model_construct(out=root / stage))


def train(root, stage, uses=None, **settings):
    """In `root / stage`, unless `out` says otherwise. Returns the path of its weights."""
    kind, uses = registry.config_type(stage), USES[stage] | (uses or {})
    for other in uses.values():
        if not weights_of(root, other).exists():
            shared = {name: settings[name] for name in ("data", "val") if name in settings}
            train(root, other, steps=1, device="cpu", **shared)
    values = {name: weights_of(root, other) for name, other in uses.items()} | _OWN.get(stage, {})
    values |= {"out": root / stage, "batch_size": 4} | ({"preset": "tiny"} if "preset" in kind.model_fields else {})
    config = kind(**values | settings)
    assert registry.train(stage, config) == 0
    return weights_path(stage, config)
