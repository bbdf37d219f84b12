"""From a request to a running stage of latent distillation."""

from selfdrive_e2e.errors import InputError
from selfdrive_e2e.trainer.data.selection import Needs, Selection
from selfdrive_e2e.trainer.engine.loop import train
from selfdrive_e2e.trainer.engine.run import Run, claim_folder
from selfdrive_e2e.trainer.methods.latent_distillation import privileged_stage as privileged
from selfdrive_e2e.trainer.methods.latent_distillation import student_stage as student
from selfdrive_e2e.trainer.methods.latent_distillation.agent import OWN_PARTS, Agent
from selfdrive_e2e.trainer.methods.latent_distillation.student import Student
from selfdrive_e2e.trainer.stages.launch import with_world_log
from selfdrive_e2e.trainer.stages.request import Request, begin
from selfdrive_e2e.trainer.storage.checkpoint import load_feedforward_policy, load_stage, read_info
from selfdrive_e2e.trainer.teachers.storage import load_ego


def logged_drives(request: Request, needs: Needs) -> Selection:
    drives = request.drives(needs)
    return Selection(with_world_log(drives.train), with_world_log(drives.held_out))


def train_privileged(request: Request) -> int:
    """Write `privileged.safetensors`. Returns an exit status."""
    if request.rails is None:
        raise InputError("the privileged teacher drives an ego model: give its checkpoint with --rails")
    ego, drives = load_ego(request.rails), logged_drives(request, privileged.NEEDS)
    with claim_folder(request.out):
        path = request.out / "privileged.safetensors"
        run = Run("privileged", path, privileged.DEFAULTS, request.settings, request.device)
        config, init = begin(run, request, drives)
        agent = load_stage(request.init, "privileged", Agent) if init and request.init else Agent(config)
        if run.resumed:
            run.restore(agent)  # now, since the first experience is gathered with a copy
        return train(privileged.PrivilegedStage(agent, ego, drives, run.settings), run)


def train_student(request: Request) -> int:
    """Write `student.safetensors`. Without a teacher it is the baseline. Returns an exit status."""
    teacher = load_stage(request.teacher, "privileged", Agent) if request.teacher else None
    drives = logged_drives(request, student.NEEDS)
    with claim_folder(request.out):
        run = Run("student", request.out / "student.safetensors", student.DEFAULTS, request.settings, request.device)
        config, _ = begin(run, request, drives)
        if request.teacher and read_info(request.teacher).preset != config.name:
            raise InputError(f"--teacher {request.teacher} is not of the {config.name} preset")
        model = Student(config)
        if run.resumed:
            if ("teacher" in run.resumed.provenance["runs"][-1]["data"]) != (teacher is not None):
                raise InputError(f"{request.out} must go on as it began, with or without --teacher")
            run.restore(model)
        elif request.init is None:
            raise InputError("the student sees through a trained policy's extractor: give the policy with --init")
        else:
            model.load_state_dict(load_feedforward_policy(request.init).state_dict(), strict=False)
            taught = teacher.state_dict() if teacher else {}
            model.agent.load_state_dict({k: v for k, v in taught.items() if not k.startswith(OWN_PARTS)}, strict=False)
        return train(student.StudentStage(model, teacher, drives, run, request.cache or request.out / "features"), run)
