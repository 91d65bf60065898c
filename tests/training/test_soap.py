import torch

from tomosr.training.soap import SOAP


def test_it_solves_a_badly_conditioned_fit_that_adam_does_not():
    inputs = (
        torch.linalg.qr(torch.randn(12, 12))[0] * torch.logspace(0, -2, 12) @ torch.randn(12, 400)
    )
    wanted, errors = torch.randn(3, 12), {}
    for kind in (SOAP, torch.optim.Adam):
        weight = torch.zeros(3, 12, requires_grad=True)
        optimizer = kind([weight], lr=0.05)
        for step in range(300):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 300)
            optimizer.zero_grad()
            ((weight - wanted) @ inputs).square().mean().backward()
            optimizer.step()
        errors[kind] = float((weight.detach() - wanted).norm() / wanted.norm())
    assert errors[SOAP] < 0.02 < 0.1 < errors[torch.optim.Adam]
