"""Many fits, in this process or on Dask, resumable.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
