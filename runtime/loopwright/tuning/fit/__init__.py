"""Models from a record of a loop's output and PV."""

from loopwright.tuning.fit.estimate import fit, standard_error
from loopwright.tuning.fit.result import Candidate, Estimate, Fit

__all__ = ["Candidate", "Estimate", "Fit", "fit", "standard_error"]
