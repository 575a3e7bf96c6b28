"""A fitted state, its value at any frequency and time, and its file formats.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
