"""Scores of a fit, and the table that compares hypotheses.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
