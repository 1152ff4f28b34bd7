"""What is asked of a fitted model: values by label, ranks, intervals, residuals and alarms."""

from ..results.fitted import Analysis, Fitted
from . import alarms, frames, notebook, queries, residuals, watching

Fitted._analysis = Analysis(
    predict=queries.predict,
    top=queries.top,
    to_frame=frames.to_frame,
    as_html=notebook.as_html,
    residuals=residuals.residuals,
    watch_fitted_slices=watching.watch_fitted_slices,
    watch_new_slices=watching.watch_new_slices,
    new_slices=alarms.new_slices,
    alarms=alarms.alarms,
)
