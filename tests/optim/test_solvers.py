import pytest
import torch

from torchphase.optim.chain import ChainSolver
from torchphase.optim.conjugate_gradients import conjugate_gradients
from torchphase.optim.descent import descend
from torchphase.optim.parameters import placed


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("batched", "memory", "steps"), [(True, 1, 6), (False, 18, 18)])
def test_conjugate_gradients_end_at_the_exact_solution(dtype, batched, memory, steps):
    root, target = torch.randn(3, 6, 6, dtype=dtype), torch.randn(3, 6, dtype=dtype)
    matrix = root @ root.mH + torch.eye(6)
    found = conjugate_gradients(
        lambda x: (matrix @ x[..., None])[..., 0],
        target,
        steps,
        lambda x: x / matrix.diagonal(0, 1, 2),
        batched=batched,
        memory=memory,
    )
    torch.testing.assert_close(found, torch.linalg.solve(matrix, target))


def test_descent_finds_a_minimum_and_never_ends_above_its_start():
    goal = torch.tensor([1 + 2j, -3j])

    def cost(moves):
        return (moves["x"] - goal).abs().square().sum()

    found = descend(cost, {"x": torch.full_like(goal, 0.2)}, 200)[0]["x"]
    torch.testing.assert_close(found, goal, atol=1e-3, rtol=0)
    best, history = descend(cost, {"x": torch.full_like(goal, 1e6)}, 5)
    assert cost(best) == history[-1] <= history[0]


def test_the_minimum_of_a_round_bowl_has_its_implicit_gradient():
    goal = torch.tensor([1.0, -2.0], requires_grad=True)
    found = descend(lambda m: 7 * (m["x"] - 3 * goal).square().sum(), {"x": torch.ones(2)}, 50)[0]
    torch.testing.assert_close(
        torch.autograd.grad(found["x"].sum(), goal)[0], torch.full((2,), 3.0)
    )


def test_a_stand_in_follows_the_input_and_passes_gradients_back():
    network, values = torch.nn.Sequential(torch.nn.Linear(2, 1)), torch.ones(2).double()
    placed(network, values)(values).backward()
    torch.testing.assert_close(network[0].weight.grad, torch.ones(1, 2))
    assert placed(network, values.float()) is network


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_chain_solver_has_the_gradients_of_its_solution(dtype):
    weight, stiffness = (
        torch.rand(9, 2, dtype=torch.float64).add(0.1).requires_grad_() for _ in "ab"
    )
    link = (torch.arange(9) % 5 > 0)[:, None]
    target = torch.randn(9, 2, dtype=dtype, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda w, s, y: ChainSolver(w, s * link)(y), (weight, stiffness, target), fast_mode=True
    )
