"""How a spectral matrix changes in time: smoothly, and by steps.

`alternation` fits any model's mean and change in turn. `surface` is the change of H0, H1 and H2,
which `rows_in_time` fits. The budget shares the patterns in time, their prior and the steps.
"""
