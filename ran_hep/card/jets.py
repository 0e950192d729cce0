"""How jets are made and measured."""

from typing import Literal

from pydantic import Field

from ran_hep.section import Section


class Jets(Section):
    """The `jets` section of a card. `docs/observables.md` describes each setting."""

    algorithm: Literal["antikt", "kt", "cambridge"] = "antikt"
    radius: float = Field(default=0.4, gt=0, le=3)
    min_pt: float = Field(default=10.0, gt=0)
    max_eta: float | None = Field(default=None, gt=0)
    axes: Literal["kt", "wta_kt", "one_pass_kt"] = "kt"
    z_cut: float = Field(default=0.1, ge=0, le=1)
    beta: float = Field(default=0.0, ge=-10, le=10)
    lepton_pt: float | None = Field(default=20.0, gt=0)
    lepton_isolation: float = Field(default=0.5, ge=0)
    pairing: Literal["leading", "nearest"] = "leading"
    match_radius: float = Field(default=0.2, gt=0)
    puppi: bool | None = None
    check: bool = True
