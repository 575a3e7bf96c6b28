"""The public classes and functions: thin, and above all that they call.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
