"""The engines, which turn a posterior density into draws, and their diagnostics.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
