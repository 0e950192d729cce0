"""The settings of the RAN and of its baselines: a card's `training` section."""

from typing import Annotated, Any, Literal

from pydantic import Field

from ran_hep.section import Section

Method = Literal["ran", "omnifold", "ibu", "moments"]
Layers = Annotated[tuple[Annotated[int, Field(ge=1, le=1024)], ...], Field(min_length=1, max_length=16)]

# The paper gives no penalty strength and no length. Its authors' code uses 10 and 1000 epochs.
PAPER: dict[str, Any] = {
    "generator_layers": (100, 100, 100),
    "critic_layers": (50, 50, 50),
    "activation": "leaky_relu",
    "normalisation_layers": True,
    "dropout": 0.2,
    "clamp": 10.0,
    "whiten": False,
    "pretraining_steps": 200,
    "penalty": "two_sided",
    "penalty_strength": 10.0,
    "penalty_fraction": 1.0,
    "penalty_every": 1,
    "moment_penalty": 0.0,
    "optimiser": "rmsprop",
    "generator_rate": 1e-4,
    "critic_rate": 1e-4,
    "decay": False,
    "critic_steps": 3,
    "generator_steps": 2,
    "batch_size": 8192,
    "epochs": 1000.0,
    "members": 1,
    # What its authors' code does beyond the text.
    "held_out": 0.25,
    "variance_penalty": 0.1,
    "gradient_clip": 1.0,
    "penalty_points": "unweighted",
    "polish": False,
}


class OmniFoldSettings(Section):
    """The OmniFold baseline. The defaults are those of the tuned `omnifold` package."""

    iterations: int = Field(default=5, ge=1, le=1000)
    layers: Layers = (64, 128, 64)
    batch_size: int = Field(default=2048, ge=2, le=2**20)
    rate: float = Field(default=1e-3, gt=0)
    epochs: int = Field(default=50, ge=1, le=100_000)
    patience: int = Field(default=3, ge=1)


class IbuSettings(Section):
    """Iterative Bayesian unfolding."""

    iterations: int = Field(default=4, ge=1, le=10_000)
    bins: int = Field(default=30, ge=2, le=1000)


class Training(Section):
    """A recipe, with any of its settings overridden. `docs/card.md` describes each."""

    recipe: Literal["default", "paper"] = "default"
    generator_layers: Layers = (64, 64)
    critic_layers: Layers = (64, 64)
    activation: Literal["silu", "leaky_relu", "gelu"] = "silu"
    output_function: Literal["f", "exp"] = "f"
    normalisation_layers: bool = False
    dropout: float = Field(default=0.0, ge=0, lt=1)
    clamp: float | None = Field(default=None, gt=0)
    spectral_norm: bool = False
    whiten: bool = True
    pretraining_steps: int = Field(default=0, ge=0, le=10**7)
    penalty: Literal["zero_centred", "one_sided", "two_sided"] = "zero_centred"
    penalty_strength: float = Field(default=0.01, ge=0)
    penalty_fraction: float = Field(default=0.25, gt=0, le=1)
    penalty_every: int = Field(default=4, ge=1, le=100)
    moment_penalty: float = Field(default=0.3, ge=0)
    optimiser: Literal["adam", "rmsprop"] = "adam"
    generator_rate: float = Field(default=6e-3, gt=0)
    critic_rate: float = Field(default=1.5e-2, gt=0)
    decay: bool = True
    critic_steps: int = Field(default=1, ge=1, le=100)
    generator_steps: int = Field(default=1, ge=1, le=100)
    batch_size: int = Field(default=512, ge=8, le=2**20)
    steps: int | None = Field(default=None, ge=1, le=10**7)
    epochs: float | None = Field(default=None, gt=0, le=10**5)
    held_out: float = Field(default=0.0, ge=0, le=0.5)
    checkpoints: int = Field(default=100, ge=1, le=10**5)
    variance_penalty: float = Field(default=0.0, ge=0)
    gradient_clip: float | None = Field(default=None, gt=0)
    penalty_points: Literal["reweighted", "unweighted"] = "reweighted"
    members: int = Field(default=2, ge=1, le=16)
    polish: bool = True
    rounds: int = Field(default=4, ge=0, le=20)
    random_units: int = Field(default=96, ge=1, le=1024)
    regularisation: float = Field(default=1.0, ge=1e-3, le=1e3)
    ridge: float | None = Field(default=None, gt=0)
    omnifold: OmniFoldSettings = OmniFoldSettings()
    ibu: IbuSettings = IbuSettings()
    moments: int = Field(default=2, ge=1, le=10)

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"recipe": value} if isinstance(value, str) else super().expand(value)

    @classmethod
    def defaults(cls, given: dict[str, Any]) -> dict[str, Any]:
        return PAPER if given.get("recipe") == "paper" else {}
