"""A network whose connections follow the CPFs, with weights shared by all sites."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from ippc_ospi.policies.networks.features import TIME_FEATURES
from ippc_ospi.policies.networks.flat import Dense, Perceptron
from ippc_ospi.policies.networks.structure import Structure


class _SiteLayer(nn.Module):
    """Each site hears itself, its neighbours and a summary of all, and has a bias of its own."""

    def __init__(self, inputs: int, outputs: int, sites: int, relations: int, context: int) -> None:
        super().__init__()
        self.local = nn.Parameter(torch.empty(outputs, inputs * (1 + relations)))
        nn.init.kaiming_uniform_(self.local, nonlinearity="relu")
        self.summary = Dense(inputs + context, outputs)
        self.site_bias = nn.Parameter(torch.zeros(outputs, sites, 1))

    def forward(self, x: torch.Tensor, links: torch.Tensor, context: torch.Tensor) -> torch.Tensor:
        """`x` is (channels, sites, batch)."""
        channels, sites, batch = x.shape
        own, *others = self.local.split(channels, dim=1)
        y = self.site_bias + self.summary(torch.cat([x.mean(dim=1), context]))[:, None]
        y = y.view(-1, sites * batch).addmm_(own, x.view(channels, -1))
        for weight, link in zip(others, links, strict=True):
            y = y.addmm_(weight, torch.bmm(link.expand(channels, -1, -1), x).view(channels, -1))
        return y.relu_().view(-1, sites, batch)


class StructuredNetwork(nn.Module):
    """Gives a score for each atom or, with `pooled_outputs`, that many numbers for the state."""

    links: torch.Tensor  # (relations, sites, sites)
    gather: torch.Tensor  # (channels * sites,) the feature in each slot, or one past the last
    context: torch.Tensor  # the features that belong to no site
    score_sites: torch.Tensor
    score_kinds: torch.Tensor

    def __init__(
        self, structure: Structure, hidden: Sequence[int], pooled_outputs: int = 0
    ) -> None:
        super().__init__()
        self.sites, self.is_pooled = len(structure.listens), pooled_outputs > 0
        placed = np.flatnonzero(structure.feature_sites >= 0)
        kinds, channels = np.unique(structure.feature_kinds[placed], return_inverse=True)
        features = len(structure.feature_sites) + TIME_FEATURES
        gather = np.full((len(kinds), self.sites), features)
        gather[channels, structure.feature_sites[placed]] = placed
        context = np.setdiff1d(np.arange(features), placed)
        listens = structure.listens
        links = np.array([listens] if (listens == listens.T).all() else [listens, listens.T])
        reach = np.maximum(structure.score_sites.sum(axis=1, keepdims=True), 1)
        buffers = {
            "links": links / np.float32(max(listens.sum(axis=1).mean(), 1) ** 0.75),
            "gather": gather.ravel(),
            "context": context,
            "score_sites": structure.score_sites / reach,
            "score_kinds": structure.score_kinds,
        }
        for name, array in buffers.items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

        sizes = [len(kinds), *hidden]
        self.layers = nn.ModuleList(
            _SiteLayer(inputs, outputs, self.sites, len(links), len(context))
            for inputs, outputs in zip(sizes, hidden, strict=False)
        )
        outputs = pooled_outputs or len(structure.score_kinds)
        self.whole = Perceptron(sizes[-1] + features, [64], outputs)
        self.readout = nn.Parameter(
            torch.zeros(pooled_outputs or structure.score_kinds.max() + 1, sizes[-1])
        )

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        batch = features.shape[1]
        padded = torch.cat([features, features.new_zeros(1, batch)])
        x, context = padded[self.gather].view(-1, self.sites, batch), features[self.context]
        for layer in self.layers:
            x = layer(x, self.links, context)
        pooled = x.mean(dim=1)
        whole = self.whole(torch.cat([pooled, features]))
        if self.is_pooled:
            return whole + self.readout @ pooled * self.sites**0.5
        by_kind = (self.readout @ x.flatten(1)).view(-1, batch)  # (kinds * sites, batch)
        spread = nn.functional.one_hot(self.score_kinds)[:, :, None] * self.score_sites[:, None]
        return whole + 4 * spread.flatten(1) @ by_kind
