"""Bayesian P-splines for any number of channels: blocks, bins, curves, posterior.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
