"""The noise budget: `S(t, f) = Σ a_c(t, f) Q_c(t, f)`, over twelve link noises and the sky.

`parts` has the Q, and `terms` and `curves` set the a. `selection` finds the terms that the data
needs, `mode` their mode, and `round_budget` the coordinates in which an engine draws them.
`links_in_time` lets the links drift, and `summary` says what a fit has found.
"""
