"""Any channels, from samples to clean Fourier blocks: gaps, glitches, windows and leakage.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
