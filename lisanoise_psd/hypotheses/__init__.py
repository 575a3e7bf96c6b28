"""H0, H1 and H2, recipes, the fit and its file.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
