"""The first-passage integral equation, for Brownian paths in continuous time.

Nothing survives under the barrier b = Λ - C - drift * t. With Y = X_0 + volatility * B that reads

    P(Y_t <= b_t) = integral over s <= t of Φ((b_t - b_s) / (volatility * sqrt(t - s))) dL_s.

With x in place of b_t, left minus right is the surviving mass under x. Lipton, Kaushansky and
Reisinger (arXiv 1808.05311) solve such Volterra equations for this model.
"""
