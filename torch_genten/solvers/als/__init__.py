"""Alternating least squares (ALS). Start reading at `sweep.py`.

X is the tensor and M the model. What a model *explains* is ‖X‖² − ‖X − M‖², the part of the
tensor's sum of squares that it accounts for. A sweep's *gain* is the fall in the loss. A number is
at the *solver's scale* if it belongs to the user's tensor divided by 2**`Data.exponent`.
"""
