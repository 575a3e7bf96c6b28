"""How good a fit is: scores, residual checks, the verdict and the table.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
