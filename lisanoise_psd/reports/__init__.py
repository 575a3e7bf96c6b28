"""The comparison, its table as text, its figures and its HTML page.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
