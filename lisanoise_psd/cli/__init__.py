"""The command line.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
