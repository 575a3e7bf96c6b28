"""Simulated data: lisainstrument with PyTDI, a fast synthesiser, VAR processes.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
