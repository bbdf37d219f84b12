"""From a request to a running stage of the models that judge video."""

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.pretrained import DINOV2
from selfdrive_e2e.trainer.engine.loop import train
from selfdrive_e2e.trainer.engine.run import Run, claim_folder
from selfdrive_e2e.trainer.methods.video2reward import inverse_dynamics_stage as inverse_dynamics
from selfdrive_e2e.trainer.methods.video2reward import reward_stage as reward
from selfdrive_e2e.trainer.methods.video2reward.inverse_dynamics import InverseDynamics
from selfdrive_e2e.trainer.methods.video2reward.reward import RewardHead
from selfdrive_e2e.trainer.stages.launch_latent import logged_drives
from selfdrive_e2e.trainer.stages.request import Request, begin
from selfdrive_e2e.trainer.storage.checkpoint import load_extractor, load_stage
from selfdrive_e2e.trainer.world_model.storage import load_tokenizer


def train_reward(request: Request) -> int:
    """Write `reward.safetensors`, which holds the head alone. Returns an exit status."""
    drives = logged_drives(request, reward.NEEDS)
    tokenizer = load_tokenizer(request.tokenizer) if request.tokenizer else None
    with claim_folder(request.out):
        run = Run("reward", request.out / "reward.safetensors", reward.DEFAULTS, request.settings, request.device)
        config, init = begin(run, request, drives)
        head = load_stage(request.init, "reward", RewardHead) if init and request.init else RewardHead()
        root, cameras = request.cache or request.out / "tokens", (config.narrow, config.wide)
        cache = reward.ClipCache(root, request.dinov2 or DINOV2, cameras, tokenizer, run.device)
        return train(reward.RewardStage(head, cache, drives, run.settings), run)


def train_inverse_dynamics(request: Request) -> int:
    """Write `inverse-dynamics.safetensors`, which holds its extractor too. Returns an exit status."""
    drives = request.drives(inverse_dynamics.NEEDS)
    with claim_folder(request.out):
        path = request.out / "inverse-dynamics.safetensors"
        run = Run("inverse-dynamics", path, inverse_dynamics.DEFAULTS, request.settings, request.device)
        model = InverseDynamics(begin(run, request, drives)[0])
        if run.resumed:
            run.restore(model)
        elif request.init is None:
            raise InputError("the inverse-dynamics model sees through a trained extractor: give it with --init")
        else:
            model.extractor.load_state_dict(load_extractor(request.init).state_dict())
        cache = request.cache or request.out / "features"
        return train(inverse_dynamics.InverseDynamicsStage(model, drives, run, cache), run)
