"""What is asked of a fitted model: values by label, ranks, intervals, residuals and alarms."""

from ..results.fitted import Analysis, Fitted
from .frames import to_frame
from .queries import predict, top
from .residuals import residuals

Fitted._analysis = Analysis(predict=predict, top=top, to_frame=to_frame, residuals=residuals)
