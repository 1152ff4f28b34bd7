"""`fold_in`: factor rows for slices that a model has not seen."""
