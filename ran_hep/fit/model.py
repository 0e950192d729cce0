"""Trained models: each maps particle-level input to a weight, and can describe itself as data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ran_hep.arrays import Array, Mask, under
from ran_hep.basis.design import DesignMatrix, from_log
from ran_hep.basis.functions import LevelFunctions
from ran_hep.basis.networks import HiddenUnits, Perceptron, Powers, output_function, settled
from ran_hep.basis.scaling import Scaler
from ran_hep.compute import gather, own_threads, seeded, stream, tensor
from ran_hep.errors import InputError
from ran_hep.problem.encoding import Encoding
from ran_hep.problem.missing import is_absent
from ran_hep.problem.sums import of_lists

Module = TypeVar("Module", bound=nn.Module)


class Ensemble(nn.Module):
    """The mean log factor of some networks: log F(s) with the link `F`, and s itself with `exp`."""

    def __init__(self, networks: Sequence[Perceptron], link: str) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        self.members = list(networks)
        self.link = link
        self.shape = {"kind": "ensemble", "networks": [n.shape for n in networks], "link": link}

    def forward(self, inputs: Tensor) -> Tensor:
        scores = torch.stack([network(inputs) for network in self.networks])
        if self.link == "F":
            scores = output_function(scores).clamp(min=1e-30).log()
        return scores.mean(0)


class Readout(nn.Module):
    """A log factor that is linear in fixed basis functions. Stored models know these as `units`."""

    centre: Tensor
    coefficients: Tensor

    def __init__(self, units: LevelFunctions | HiddenUnits | Powers) -> None:
        super().__init__()
        self.units = units
        self.register_buffer("centre", torch.zeros(sum(units.widths)))
        self.register_buffer("coefficients", torch.zeros(sum(units.widths)))
        self.shape = {
            "kind": {Powers: "powers", HiddenUnits: "readout", LevelFunctions: "polished"}[type(units)],
            **units.shape,
        }

    def forward(self, inputs: Tensor) -> Tensor:
        return DesignMatrix.of(self.units, inputs, self.centre) @ self.coefficients


class StepFunctions(nn.Module):
    """A log factor that is a sum of one step function for each input."""

    edges: Tensor
    values: Tensor

    def __init__(self, inputs: int, bins: int) -> None:
        super().__init__()
        self.register_buffer("edges", torch.full((inputs, bins - 1), torch.inf))
        self.register_buffer("values", torch.zeros(inputs, bins))
        self.shape = {"kind": "binned", "inputs": inputs, "bins": bins}

    def index(self, inputs: Tensor) -> Tensor:
        """The bin of each value, (inputs, events)."""
        return torch.searchsorted(self.edges, inputs.T.contiguous())

    def forward(self, inputs: Tensor) -> Tensor:
        return self.values.gather(1, self.index(inputs)).sum(0)


Body = Ensemble | Readout | StepFunctions


def _build(shape: Mapping[str, Any]) -> Body:
    networks = [Perceptron(**each) for each in shape.get("networks", [])]
    match shape["kind"]:
        case "ensemble":
            return Ensemble(networks, shape["link"])
        case "polished":
            return Readout(LevelFunctions.empty(shape))
        case "readout":  # format version 1
            return Readout(HiddenUnits(networks, shape["random_units"], 1.0))
        case "powers":
            return Readout(Powers(shape["inputs"], shape["order"]))
        case "binned":
            return StepFunctions(shape["inputs"], shape["bins"])
    raise ValueError(f"unknown kind of model '{shape['kind']}'")


def restored(build: Callable[[], Module], state: Mapping[str, Array]) -> Module:
    """A module with a stored state. It takes no memory until the arrays have proved its shapes right."""
    with seeded(stream(0)), torch.device("meta"):
        module = build()
    module.load_state_dict(settled({key: torch.tensor(each) for key, each in state.items()}), assign=True)
    return module.eval()


@dataclass(frozen=True, eq=False)
class Model:
    """Call it on particle-level features to get the factors on the events' own weights."""

    scaler: Scaler
    body: Body
    low: Array
    high: Array
    constant: float = 1.0
    names: tuple[str, ...] = ()
    encoding: Encoding = field(default_factory=Encoding)

    @property
    def optional(self) -> tuple[str, ...]:
        """The columns that an event may lack."""
        return tuple(self.encoding.names[column] for column in self.encoding.optional)

    @property
    def takes_particles(self) -> bool:
        """Whether a call needs the events' particles."""
        return self.encoding.takes_sums

    def __call__(self, gen: ArrayLike | Mapping[str, ArrayLike], particles: Any = None) -> Array:
        """Factors for (events, features) in the order of `names`, or for columns by name.

        If the model `takes_particles`, give a list of them for each event, as to `unfold`.
        """
        given = self._matrix(gen)
        if self.takes_particles != (particles is not None):
            how = "with particles. Give them too" if self.takes_particles else "without any. Leave them out"
            raise InputError(f"particles: the model was trained {how}.")
        if self.takes_particles:
            sums = of_lists(particles, "particles")
            if len(sums) != len(given):
                raise InputError(f"particles has {len(sums)} events, but gen has {len(given)}. Pair them.")
            if bad := np.count_nonzero(~np.isfinite(sums).all(1)):
                raise InputError(f"particles: {bad} events hold NaN or infinity. Leave them out.")
            given = np.hstack([given, sums])
        return self.of_features(self.encoding(given))

    def of_features(self, features: Array) -> Array:
        """Factors for the particle-level features of a `Problem`."""
        with own_threads():
            logs = gather(
                lambda rows: self.body(tensor(self.scaler.transform(features[rows]))), len(features)
            )
        return self.constant * from_log(logs)

    def __repr__(self) -> str:
        return f"Model({self.body.shape['kind']} of {', '.join(self.names) or len(self.low)})"

    def outside(self, gen: ArrayLike | Mapping[str, ArrayLike]) -> Mask:
        """Which values, (events, features), lie beyond the range that the model was trained on."""
        features = self.encoding.with_flags(self._matrix(gen))[:, : len(self.low)]
        return (features < self.low) | (features > self.high)

    def _matrix(self, gen: Any) -> Array:
        keys = gen.keys() if hasattr(gen, "keys") else getattr(gen, "fields", None)
        if keys is not None and len(keys) and self.names:
            if missing := [name for name in self.names if name not in keys]:
                raise InputError(f"gen: the model needs the columns {missing} too. Add them.")
            gen = np.ma.column_stack([np.ma.asarray(gen[name]) for name in self.names])
        features = np.ma.filled(np.ma.asarray(gen, dtype=np.float64), np.nan)
        features = features[:, None] if features.ndim == 1 else features
        if features.ndim != 2 or features.shape[1] != len(self.low):
            order = f", in the order {', '.join(self.names)}" if self.names else ""
            raise InputError(f"gen has the shape {features.shape}. Give (events, {len(self.low)}){order}.")
        sound = np.isfinite(features)
        optional = list(self.encoding.optional)
        sound[:, optional] |= is_absent(features[:, optional], self.encoding.fillers)
        if bad := np.count_nonzero(~sound.all(1)):
            column = int(sound.sum(0).argmin())
            name = f"'{self.names[column]}'" if self.names else f"column {column}"
            raise InputError(f"gen: {bad} events are missing or not finite, most in {name}. Leave them out.")
        return np.asarray(features)

    def describe(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The model as plain settings and arrays, which `restore` takes back."""
        settings = {
            "body": self.body.shape,
            "soften": self.scaler.soften,
            "constant": self.constant,
            "names": list(self.names),
        }
        arrays = {f"body.{key}": value.numpy() for key, value in self.body.state_dict().items()}
        arrays |= {f"scaler.{key}": value for key, value in self.scaler.describe().items()}
        if self.encoding.optional or self.takes_particles:
            arrays |= {f"encoding.{key}": value for key, value in self.encoding.describe().items()}
        return settings, arrays | {"low": self.low, "high": self.high}

    @classmethod
    def restore(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Model:
        """Rebuild a model from `describe`'s output. Nothing in it is run as code."""
        body = restored(lambda: _build(settings["body"]), under("body.", arrays))
        scaler = Scaler.restore(under("scaler.", arrays), soften=settings["soften"])
        constant, names = float(settings["constant"]), tuple(settings["names"])
        encoding = Encoding.restore(names, under("encoding.", arrays))
        return cls(scaler, body, arrays["low"], arrays["high"], constant, names, encoding)
