"""`--report`: a fit as one web page, which needs no other file and no network."""

from .page import write_report
from .residuals import Residuals

__all__ = ["Residuals", "write_report"]
