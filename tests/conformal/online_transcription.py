"""`OnlineSelector`'s rule written out event by event, with no care for speed."""

import math

from scipy.stats import beta

UNIT = 10**11


def decide(p_values, prices, n, alpha, confidence, allowance):
    """Each event's flag, threshold and cost, and the last balance and shadow accounts."""
    ranks = [max(math.floor(0.03 / 1.25**j * (n + 1) + 1e-9), 1) for j in range(60)]
    thresholds = [k / (n + 1) for k in ranks]
    chances = thresholds
    if confidence:
        chances = [max(k / (n + 1), beta.ppf(confidence, k, n + 1 - k)) for k in ranks]
    allowance = math.floor(min(allowance, 1e6) * (UNIT // 10**6))
    balance, accounts, decided = 2 * UNIT, [0] * 60, []
    for p_value, price in zip(p_values, prices, strict=True):
        costs = [math.ceil(chance * price * UNIT) for chance in chances]
        eased = alpha * min(max(math.ceil(balance * 10 / UNIT), 6), 20) / 20
        usable = [j for j in range(60) if accounts[j] >= 3 * UNIT and costs[j] <= balance]
        if usable:
            threshold, cost = thresholds[usable[0]], costs[usable[0]]
        else:
            if balance < 2 * UNIT:
                balance = min(balance + allowance, 2 * UNIT)
            threshold, cost = thresholds[-1], math.ceil(chances[-1] * UNIT)
            if cost > allowance:
                threshold, cost = 0.0, 0
        flagged = threshold > 0 and p_value <= threshold
        balance += flagged * math.floor(alpha * UNIT) - cost
        for j in range(60):
            left = max(accounts[j] - math.ceil(costs[j] / eased), 0)
            accounts[j] = min(left + UNIT * (p_value <= thresholds[j]), 6 * UNIT)
        decided.append((flagged, threshold, cost / UNIT))
    return decided, balance, accounts
