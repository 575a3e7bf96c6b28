"""The table as text, and the figure.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
