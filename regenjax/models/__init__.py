"""What a process does: the built-in models."""

from regenjax.models.cascade import Cascade
from regenjax.models.chain import Chain
from regenjax.models.hrms import HRMS
from regenjax.models.queues import MM1, Tandem

__all__ = ["HRMS", "MM1", "Cascade", "Chain", "Tandem"]
