"""Bayesian P-splines for any number of channels: bases, priors, Cholesky rows and their posterior.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
