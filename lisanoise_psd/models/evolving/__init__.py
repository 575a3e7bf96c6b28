"""How a spectral matrix changes in time: smoothly, and by steps.

`surface` is the change of H0, H1 and H2, which `evolving_splines` fits. The budget shares the
patterns in time, the steps and `normal_factor`.
"""
