"""How much evidence counts, wherever the data decides something by a test."""

# Standard errors, by the number of independent tests that noise must nearly always pass.
HINT = 2.0  # a single test, where a false alarm costs little: noise fails one in 44
LIKELY = 3.0  # tens: one in 740
FIRM = 4.0  # hundreds: one in 30,000
SURE = 4.5  # thousands: one in 300,000
CERTAIN = 5.0  # any number, or tails that are not quite normal: one in 3.5 million
OUTLYING = 6.5  # one for each sample of a mission: one in 25 billion
PLAIN = 10.0  # where the noise's own model may be wrong, as a drift makes it

# The chance of a false alarm in a whole fit, after the correction for its number of tests. A search
# asks for a Bayes factor of 1 / chance. With a fixed prior, noise reaches that at most so often.
LEVEL = 0.01  # of a check, and of a remedy that does no harm
STRICT = 1e-3  # where several checks stand side by side
RARE = 1e-4  # where a false alarm spoils the fit

# Periodograms in a sum, for each channel. The sum is then far from singular (its least eigenvalue
# is about (1 − 1/√8)² = 0.4 of the truth), and Bartlett's correction to its deviance is about 4%.
MIN_COUNT = 8
# Shares of the power, in any combination of channels.
TOLERATED_BIAS = 0.01  # about a year's error
NOTABLE = 0.1  # about the worst error of a month's fit, at any one frequency
GROSS = 0.25  # so far beyond that as to be worth a warning


def log_gain(sigmas: float) -> float:
    """Return the log-likelihood that one parameter gains, so many standard errors from zero."""
    return sigmas**2 / 2
