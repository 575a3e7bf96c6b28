"""Prepared data, a model and an engine, brought together into a checked result.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
