"""One writer for each consumer of a fit.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
