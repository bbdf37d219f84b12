import torch

from selfdrive_e2e.trainer.models.world_config import WORLD_PRESETS
from selfdrive_e2e.trainer.world_model.transformer import CausalTransformer


def gradients_and_kept_bytes(transformer, x, condition):
    kept = []

    def keep(tensor):
        kept.append(tensor.nbytes)
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        loss = transformer(x, condition).square().mean()
    return torch.autograd.grad(loss, [x, *transformer.parameters()]), sum(kept)


def test_a_large_size_keeps_few_activations_and_gets_the_same_gradients():
    torch.manual_seed(0)
    transformer = CausalTransformer(16, WORLD_PRESETS["250m"].layers, 2)
    for block in transformer.blocks:
        torch.nn.init.normal_(block.modulate.weight, std=0.1)  # at zero, the blocks would be bypassed
    x, condition = torch.randn(2, 3, 32, 16, requires_grad=True), torch.randn(2, 3, 16)
    gradients, kept_bytes = gradients_and_kept_bytes(transformer, x, condition)
    transformer.recomputes = False
    expected, all_bytes = gradients_and_kept_bytes(transformer, x, condition)
    torch.testing.assert_close(gradients, expected)
    assert all(gradient.any() for gradient in gradients) and kept_bytes < all_bytes / 5
