"""A confidence interval for recall, from sampled records whose pairs are not independent."""

from scipy.special import betaincinv

from lshjoin.runtime.jit import Array

CONFIDENCE = 0.95


def recall_interval(found: Array, true: Array, sampled_share: float) -> tuple[float, float]:
    """A 95% confidence interval for recall, from the `found` and `true` pair counts of each sampled record.

    Records are sampled, not pairs. The variance of the ratio gives an effective number of independent pairs,
    from which the Clopper-Pearson interval is computed (Korn and Graubard).
    """
    total = float(true.sum())
    if total == 0:
        return 0.0, 1.0
    recall = float(found.sum()) / total
    variance = float(((found - recall * true) ** 2).sum()) / total**2 * (1 - sampled_share)
    # With few misses the variance says little, so assume the worst: a record's pairs are all found or all missed.
    all_or_none = total**2 / float((true.astype(float) ** 2).sum()) / max(1 - sampled_share, 1e-9)
    has_evidence = min((found < true).sum(), (found > 0).sum()) >= 30 and variance > 0
    trials = recall * (1 - recall) / variance if variance else all_or_none
    if not has_evidence:
        trials = min(all_or_none, trials)
    hits, tail = recall * trials, (1 - CONFIDENCE) / 2
    low = float(betaincinv(hits, trials - hits + 1, tail)) if recall > 0 else 0.0
    high = float(betaincinv(hits + 1, trials - hits, 1 - tail)) if recall < 1 else 1.0
    return low, high
