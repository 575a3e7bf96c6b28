"""What the spectral matrix may be: the models, a file each.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
