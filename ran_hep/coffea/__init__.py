"""ran-hep in coffea processors, both ways: its weights for a chunk, and its observables from a chunk."""

from ran_hep.errors import optional

optional("coffea", "coffea")

from ran_hep.coffea.events import DelphesSchema  # noqa: E402
from ran_hep.coffea.processor import Observables  # noqa: E402
from ran_hep.coffea.weights import add_weights, event_weights  # noqa: E402

__all__ = ["DelphesSchema", "Observables", "add_weights", "event_weights"]
