"""One pipeline from any record to whitened Wishart cells.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
