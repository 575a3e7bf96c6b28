"""How much evidence counts, wherever the data decides something by a test."""

# Standard errors. Noise exceeds them once in 300,000 trials, and no search makes more than some
# thousands that are independent.
SURE = 4.5
# Periodograms in a sum for each channel. The sum is then far from singular (its least eigenvalue is
# about (1 − 1/√8)² = 0.4 of the truth), and Bartlett's correction to its deviance is 4%.
MIN_COUNT = 8
