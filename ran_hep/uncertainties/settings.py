"""The settings of the uncertainties."""

from pydantic import Field

from ran_hep.section import Section

MAX_REPLICAS = 2000


class Replicas(Section):
    """How many replicas to make, and how."""

    bootstrap: int = Field(default=0, ge=0, le=MAX_REPLICAS)
    ensemble: int | None = Field(default=None, ge=0, le=MAX_REPLICAS)
    retrain: bool = False
    closure: bool = False

    @property
    def trainings(self) -> int:
        """The number of members of the source `training`."""
        if self.ensemble is not None:
            return self.ensemble
        return min(self.bootstrap, 10)
