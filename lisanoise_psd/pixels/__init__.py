"""A fit on the pixels of a wavelet or short-time Fourier transform.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
