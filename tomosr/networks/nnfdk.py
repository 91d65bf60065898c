"""The NN-FDK network of Lagerwerf et al.: a small perceptron whose first layer is FDK filters."""

from typing import Any

import torch
from torch import Tensor, nn

from tomosr.networks.binning import binned_basis
from tomosr.networks.checks import check_counts

TARGET_LIMITS = (0.25, 0.75)  # where the output sigmoid is nearly straight


class NNFDK(nn.Module):
    """The perceptron of NN-FDK, from a voxel's features (feature, ...) to its value (...).

    Feature j is the voxel's value in FDK with the filter `basis[j]`. FDK is linear in its filter,
    so `combine` of the FDK volumes with `filters()` is the same network, for a whole volume.

    Args:
        n_columns: The detector's width in pixels. Each filter has `2 * n_columns + 1` taps.
        hidden: The number of hidden nodes, each of which is one learned filter.

    Examples:
        >>> import torch
        >>> from tomosr import NNFDK
        >>> network = NNFDK(n_columns=32, hidden=4)
        >>> network(torch.rand(len(network.basis), 100)).shape
        torch.Size([100])
        >>> network.filters().shape
        torch.Size([4, 65])
    """

    basis: Tensor
    mean: Tensor
    whitening: Tensor
    limits: Tensor

    def __init__(self, n_columns: int = 1024, hidden: int = 4) -> None:
        super().__init__()
        check_counts(n_columns=n_columns, hidden=hidden)
        basis = torch.from_numpy(binned_basis(n_columns))
        n_features = len(basis)
        self.register_buffer("basis", basis.float(), persistent=False)
        self.register_buffer("mean", torch.zeros(n_features))
        self.register_buffer("whitening", torch.eye(n_features))
        self.register_buffer("limits", torch.tensor(TARGET_LIMITS))

        # A node's last number is its bias, which is subtracted.
        self.hidden = nn.Parameter(torch.empty(hidden, n_features + 1))
        self.output = nn.Parameter(torch.empty(hidden + 1))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator | None = None) -> None:
        """Nguyen-Widrow initialisation, with a norm for each layer as a whole."""
        norms = 0.7 * len(self.hidden) ** (1 / len(self.mean)), 1.0
        for layer, norm in zip((self.hidden, self.output), norms, strict=True):
            values = 2 * torch.rand(layer.shape, generator=generator) - 1
            layer.copy_(values * norm / values.norm())

    def set_scaling(self, mean: Any, whitening: Any, limits: Any) -> None:
        """The nodes see `whitening @ (features - mean)`; the targets span `limits`."""
        for buffer, values in zip(
            (self.mean, self.whitening, self.limits), (mean, whitening, limits), strict=True
        ):
            buffer.copy_(torch.as_tensor(values))

    def forward(self, features: Tensor) -> Tensor:
        inputs = self.scaled_inputs(features.flatten(1))
        return self._unscaled(self.respond(inputs)).view(features.shape[1:])

    # For whole volumes

    def feature_weights(self) -> Tensor:
        """(node, feature), with the whitening folded in."""
        return self.hidden[:, :-1] @ self.whitening

    def filters(self) -> Tensor:
        """Each hidden node's FDK filter, as (node, tap)."""
        return self.feature_weights() @ self.basis

    def combine(self, volumes: Tensor) -> Tensor:
        """The result (...) from the FDK volumes (node, ...) of `filters()`."""
        bias = self.hidden[:, -1] + self.feature_weights() @ self.mean
        nodes = (volumes.flatten(1) - bias[:, None]).sigmoid_()
        return self._unscaled(self._output_of(nodes)).view(volumes.shape[1:])

    # For least squares, in the network's own units

    def scaled_inputs(self, features: Tensor) -> Tensor:
        """(feature + 1, voxel): whitened, above a row of -1 for the bias."""
        inputs = features.new_full((len(features) + 1, features.shape[1]), -1)
        inputs[:-1] = self.whitening @ (features - self.mean[:, None])
        return inputs

    def scaled_targets(self, values: Tensor) -> Tensor:
        return TARGET_LIMITS[0] + (values - self.limits[0]) / self._unit()

    def respond(self, inputs: Tensor) -> Tensor:
        return self._output_of((self.hidden @ inputs).sigmoid_())

    @torch.no_grad()
    def linearise(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """`respond(inputs)` and its Jacobian (parameter, voxel), ordered as `parameters()`."""
        nodes = (self.hidden @ inputs).sigmoid_()
        result = self._output_of(nodes)
        slope = result * (1 - result)
        jacobian = inputs.new_empty(self.hidden.numel() + len(self.output), len(result))
        by_hidden, by_output = jacobian.split([self.hidden.numel(), len(self.output)])
        torch.mul(nodes, slope, out=by_output[:-1])
        torch.neg(slope, out=by_output[-1])
        node_slopes = (1 - nodes).mul_(by_output[:-1]).mul_(self.output[:-1, None])
        torch.mul(node_slopes[:, None], inputs, out=by_hidden.view(*self.hidden.shape, -1))
        return result, jacobian

    def _output_of(self, nodes: Tensor) -> Tensor:
        return torch.addmm(-self.output[-1], self.output[None, :-1], nodes)[0].sigmoid()

    def _unit(self) -> Tensor:
        return (self.limits[1] - self.limits[0]) / (TARGET_LIMITS[1] - TARGET_LIMITS[0])

    def _unscaled(self, result: Tensor) -> Tensor:
        return (result - TARGET_LIMITS[0]) * self._unit() + self.limits[0]
