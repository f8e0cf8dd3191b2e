"""The first-passage integral equation, for Brownian paths in continuous time.

Write Y = X_0 + σB, so that a particle is absorbed when Y meets the barrier b = Λ - C - μt. A path
that lies under the barrier at the time t has met it at some earlier time s. Therefore

    P(Y_t <= b_t) = integral over s <= t of Φ((b_t - b_s) / (σ √(t - s))) dL_s.

With any x in place of b_t, the left side less the right side is the surviving mass under x.
Lipton, Kaushansky and Reisinger (arXiv 1808.05311) solve such Volterra equations for this model.
The page docs/methods/integral-equation.md describes the method, and docs/architecture.md the files.
"""
