"""DreamerV3's losses: the world model's on replayed sequences, and the actor's and critic's in imagination."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from selfdrive_e2e.trainer.methods.latent_distillation.agent import Agent, sampled

FREE_NATS = 1.0
# Rewards vary by tenths, and must hold their own against a whole picture.
WEIGHTS = {"decoding": 1.0, "reward": 30.0, "going": 1.0, "dynamics": 1.0, "representation": 0.1}
STUDENT_WEIGHTS = WEIGHTS | {"distillation": 1.0}
HORIZON, DISCOUNT, LAMBDA, ENTROPY = 15, 0.95, 0.95, 3e-4
IMAGINED = 128  # trajectories a step
_ROUGHNESS = (0.6, 0.15)  # the cost of changing each action, which the world model need not learn


def observe(agent: Agent, observed: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
    """States and posteriors for sequences (B, T, ...). Each action is the one before its observation."""
    state, states, posteriors = observed.new_zeros(len(observed), agent.state_size), [], []
    for embedded, action in zip(agent.encoder(observed).unbind(1), actions.unbind(1), strict=True):
        h = agent.recur(state, action)
        posteriors.append(agent.infer(h, embedded))
        states.append(state := sampled(h, posteriors[-1]))
    return torch.stack(states, 1), torch.stack(posteriors, 1)


def divergence(first: Tensor, second: Tensor) -> Tensor:
    return (first * (first.log() - second.log())).sum((-1, -2))


def losses(
    agent: Agent,
    observed: Tensor,
    batch: Mapping[str, Tensor],
    weights: Mapping[str, float],
    teach: Callable[[Tensor], Tensor] | None = None,
) -> dict[str, Tensor]:
    """`teach` gives a teacher's posteriors of the same moments, from the agent's own recurrent vectors."""
    states, posteriors = observe(agent, observed, batch["action"])
    priors, (reward, going) = agent.expect(states[..., : agent.width]), agent.outcome(states).unbind(-1)
    terms = {
        "decoding": (agent.decoder(states) - observed).square().sum(-1),
        "reward": (reward - _symlog(batch["reward"])).square(),
        "going": F.binary_cross_entropy_with_logits(going, batch["going"], reduction="none"),
        "dynamics": divergence(posteriors.detach(), priors).clamp(min=FREE_NATS),
        "representation": divergence(posteriors, priors.detach()).clamp(min=FREE_NATS),
    }
    if teach is not None:
        with torch.no_grad():
            taught = teach(states[..., : agent.width])
        terms["distillation"] = divergence(posteriors, taught).clamp(min=FREE_NATS)
    means = {name: weights[name] * term.mean() for name, term in terms.items()}
    total = torch.stack(list(means.values())).sum()
    if not next(agent.actor.parameters()).requires_grad:
        return {"total": total, **means}
    chosen = torch.multinomial(batch["going"][:, 2:].flatten() + 1e-6, IMAGINED, replacement=True)
    starts = (values[:, 2:].detach().flatten(0, 1)[chosen] for values in (states, batch["action"]))
    behaviour = _behaviour(agent, *starts)
    return {"total": total + behaviour["actor"] + behaviour["critic"], **means, **behaviour}


def _behaviour(agent: Agent, state: Tensor, action: Tensor) -> dict[str, Tensor]:
    """Actions are continuous, so the actor's gradient comes back through the dynamics and not from REINFORCE."""
    visited, intended, spreads = [state], [action], []
    with _held(agent.before, agent.gates, agent.prior, agent.outcome, agent.critic):
        for _ in range(HORIZON):
            mean, spread = agent.intend(visited[-1].detach())
            h = agent.recur(visited[-1], mean + spread * torch.randn_like(mean))
            visited.append(sampled(h, agent.expect(h)))
            intended.append(mean)
            spreads.append(spread)
        states = torch.stack(visited)
        reward, going = agent.outcome(states[1:]).unbind(-1)
        values = _symexp(agent.critic(states[1:])[..., 0])
    rewards = _symexp(reward) - torch.stack(intended).diff(dim=0).square() @ state.new_tensor(_ROUGHNESS)
    discounts, returns = DISCOUNT * going.sigmoid(), [values[-1]]
    for step in reversed(range(HORIZON)):
        returns.insert(0, rewards[step] + discounts[step] * ((1 - LAMBDA) * values[step] + LAMBDA * returns[0]))
    targets, weights = torch.stack(returns[:-1]), F.pad(discounts.detach()[:-1], (0, 0, 1, 0), value=1.0).cumprod(0)
    if agent.training:
        agent.return_range.lerp_(targets.detach().quantile(0.95) - targets.detach().quantile(0.05), 0.01)
    gain = targets / agent.return_range.clamp(min=1) + ENTROPY * torch.stack(spreads).log().sum(-1)
    error = agent.critic(states[:-1].detach())[..., 0] - _symlog(targets.detach())
    return {
        "actor": -(weights * gain).mean(),
        "critic": (weights * error.square()).mean(),
        "imagined_reward": rewards.detach().mean(),
    }


@contextmanager
def _held(*modules: nn.Module) -> Iterator[None]:
    """Gradients pass through them to the actor, but do not train them."""
    parameters = [value for module in modules for value in module.parameters() if value.requires_grad]
    for value in parameters:
        value.requires_grad_(False)
    try:
        yield
    finally:
        for value in parameters:
            value.requires_grad_(True)


def _symlog(x: Tensor) -> Tensor:
    return x.sign() * x.abs().log1p()


def _symexp(x: Tensor) -> Tensor:
    return x.sign() * x.abs().clamp(max=10).expm1()
