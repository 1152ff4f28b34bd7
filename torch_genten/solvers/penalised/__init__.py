"""How the solvers apply the option `penalties`. Start reading at `mode_penalty.py`.

A mode's penalty acts on its factor with unit columns, times the model's weights. These modules call
that matrix B, or the *rows*.
"""
