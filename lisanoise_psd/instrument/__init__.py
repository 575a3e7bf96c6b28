"""Noise models, their spectral matrices, their nulls, and the whitening design.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
