"""The TDI record, its bases and units, its arms, and the file loader.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
