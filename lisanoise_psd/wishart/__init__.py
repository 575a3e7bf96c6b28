"""The statistic: periodogram matrices summed over time and frequency, and the lines in them.

Private: the public names are those of `lisanoise_psd.__all__`.
"""
