"""95% intervals for error rates, with the frame (or the codeword) as the sampling unit."""

from scipy.special import betaincinv

_TAIL = 0.025


def _beta_quantile(units: int, total: float, squares: float, level: float) -> float:
    """Return a quantile of the beta distribution that has the sample's mean and the variance of that mean."""
    mean = total / units
    variance = (squares / units - mean**2) / units
    if not 0 < mean < 1 or variance <= 0:
        return min(mean, 1.0)
    effective_units = mean * (1 - mean) / variance
    return float(betaincinv(mean * effective_units, (1 - mean) * effective_units, level))


def rate_interval(
    units: int, failed: int, total: float, squares: float, largest: float, ceiling: float = 1.0
) -> tuple[float, float]:
    """Return a 95% interval for the mean of independent values from 0 to ``ceiling``.

    Each end pretends that one more unit was seen: a clean one for the lower end, and a bad one for the upper.
    For values of 0 and 1 that is exactly the Clopper-Pearson interval.

    Args:
        units: how many values there are.
        failed: how many of them are above 0.
        total, squares, largest: their sum, the sum of their squares, and their maximum.
        ceiling: what no value can exceed.

    >>> [round(end, 4) for end in rate_interval(100, 5, 5, 5, 1)]
    [0.0164, 0.1128]
    """
    if failed == 0:
        # Nothing is known about the size of an error, so this one-sided bound lets it be the worst there is.
        return 0.0, min(1.0, ceiling * (1 - (2 * _TAIL) ** (1 / units)))
    # After a few errors, the next may be far larger than any seen. The margin fades as errors come in.
    unseen = min(ceiling, largest + ceiling / (failed + 1) ** 2)
    low = _beta_quantile(units + 1, total, squares, _TAIL)
    high = _beta_quantile(units + 1, total + unseen, squares + unseen**2, 1 - _TAIL)
    mean = min(total / units, 1.0)
    return min(low, mean), max(high, mean)
