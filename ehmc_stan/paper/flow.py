"""The paper's proposal family: zuko's masked autoregressive flow over a N(0, Σt) base.

The networks see each coordinate centred and scaled, and the base is the correlation matrix of Σt.
Affine layers absorb both changes, so the family is the same, but one learning rate and single
precision then serve parameters of any size.
"""

import copy
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import zuko
from torch import Tensor

from ehmc_stan.core.arrays import Floats, Integers
from ehmc_stan.core.reporter import Reporter
from ehmc_stan.core.settings import FlowSettings
from ehmc_stan.core.transport import Transport
from ehmc_stan.maps import linear
from ehmc_stan.maps.proposals import identities

# Inverting a layer takes d passes over the same points. This many stay in the processor's cache.
CACHED_POINTS = 2048
# Single precision cannot invert the flow this many standard deviations out, so it draws again.
FARTHEST = 1e6

_torch_lock = threading.RLock()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Hold torch to one thread, because its sums depend on their number."""
    with _torch_lock:
        before = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def _tensor(values: Floats) -> Tensor:
    return torch.tensor(values, dtype=torch.float32, device="cpu")


def _invert(layer: Any, outputs: Tensor) -> Tensor:
    """Give `layer().inv(outputs)` faster: zuko solves all d coordinates in each of its d passes."""
    if outputs.shape[1] == 1:
        return layer().inv(outputs)
    *hidden, last = layer.hyper
    body = torch.nn.Sequential(*hidden)
    weights, biases = (last.mask * last.weight).split(2), last.bias.split(2)
    inputs = torch.zeros_like(outputs)
    for i in layer.order.argsort().tolist():
        shift, scale = torch.addmm(biases[i][:, None], weights[i], body(inputs).T)
        inputs[:, i] = layer.univariate(shift, scale).inv(outputs[:, i])
    return inputs


@dataclass(frozen=True, eq=False)
class Flow:
    """A `Proposal`: the Gaussian N(mean, Σt) of the map `gaussian`, transformed by the layers."""

    gaussian: Transport
    layers: zuko.lazy.LazyComposedTransform
    whitening: Tensor  # takes the base to a standard Gaussian

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        dimension = len(self.whitening)
        scaled, done = np.empty((count, dimension)), 0
        with _one_thread(), torch.inference_mode():
            while done < count:
                noise = rng.standard_normal((min(CACHED_POINTS, count - done), dimension))
                drawn = _tensor(linear.stretched(self.gaussian, noise))
                for layer in reversed(self.layers.transforms):
                    drawn = _invert(layer, drawn)
                drawn = drawn[drawn.abs().amax(dim=1) < FARTHEST]
                scaled[done : done + len(drawn)] = drawn.numpy()
                done += len(drawn)
        return self.gaussian.shift + self.gaussian.scale * scaled

    def log_density(self, positions: Floats) -> Floats:
        """Give the log density, short of the same constant as a `Gaussian`'s."""
        with _one_thread():
            values = self.log_densities_of(self.scaled(positions)).double().numpy()
        return values - linear.log_determinant(self.gaussian)

    def scaled(self, positions: Floats) -> Tensor:
        """Give the points as the layers see them."""
        return _tensor((positions - self.gaussian.shift) / self.gaussian.scale)

    def differentiable_log_density(self, scaled: Tensor) -> Tensor:
        base, log_determinant = self.layers().call_and_ladj(scaled)
        return log_determinant - 0.5 * (base @ self.whitening).square().sum(dim=1)

    def log_densities_of(self, scaled: Tensor) -> Tensor:
        with torch.inference_mode():
            return torch.cat(
                list(map(self.differentiable_log_density, scaled.split(CACHED_POINTS)))
            )


def new_flow(gaussian: Transport, settings: FlowSettings, rng: np.random.Generator) -> Flow:
    """Make a flow that equals the Gaussian: its hidden layers are random, and its outputs zero."""
    dimension = len(gaussian.shift)
    with _torch_lock, torch.random.fork_rng(devices=[]), torch.device("cpu"):
        layers = zuko.flows.MAF(
            dimension, transforms=settings.transforms, hidden_features=settings.hidden_features
        ).transform.float()
    with torch.no_grad():
        for parameter in layers.parameters():
            parameter.zero_()
        for network in layers.modules():
            if isinstance(network, zuko.nn.MaskedMLP):
                for hidden in [part for part in network if isinstance(part, torch.nn.Linear)][:-1]:
                    bound = hidden.in_features**-0.5
                    for parameter in hidden.parameters():
                        parameter.copy_(_tensor(rng.uniform(-bound, bound, parameter.shape)))
    return Flow(gaussian, layers, _tensor(linear.stretched(gaussian, np.eye(dimension), -1)))


def _split(
    positions: Floats, weights: Floats, fraction: float, rng: np.random.Generator
) -> tuple[Integers, Integers]:
    """Give the rows to train and to validate on. Resampled copies of a point stay together."""
    rows = np.flatnonzero(weights)
    distinct, groups = np.unique(identities(positions)[rows], return_inverse=True)
    held = rng.permutation(len(distinct))[groups] < math.ceil(fraction * len(distinct))
    return rows[~held], rows[held]


def fit_flow(
    positions: Floats,
    weights: Floats,
    gaussian: Transport,
    settings: FlowSettings,
    rng: np.random.Generator,
    reporter: Reporter,
) -> Flow:
    """Maximize the weighted likelihood by Adam, and give the flow that validated best."""
    training, validation = _split(positions, weights, settings.validation_fraction, rng)
    reporter.stage("Training the flow")
    with _one_thread(), torch.enable_grad():
        flow = new_flow(gaussian, settings, rng)
        points, mass = flow.scaled(positions), _tensor(weights * len(weights))
        optimizer = torch.optim.Adam(flow.layers.parameters(), settings.learning_rate, fused=True)
        best, highest, best_epoch = flow, -math.inf, 0
        for epoch in range(settings.max_epochs + 1):
            shuffled = rng.permutation(training if epoch else training[:0])
            for first in range(0, len(shuffled), settings.batch_size):
                rows = shuffled[first : first + settings.batch_size]
                loss = -(mass[rows] * flow.differentiable_log_density(points[rows])).mean()
                optimizer.zero_grad()
                if loss.isfinite():
                    loss.backward()
                    optimizer.step()
            fit = float(weights[validation] @ flow.log_densities_of(points[validation]).numpy())
            if fit > highest:
                best, highest, best_epoch = copy.deepcopy(flow), fit, epoch
            reporter.update(epoch, f"best epoch {best_epoch}")
            if epoch - best_epoch >= settings.patience:
                break
    return best
