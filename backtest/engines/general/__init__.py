"""The forward-backward engine for any `Model`, and for several assets.

Cohen and Tegnér (2018, section 5) give the backward equation. These models have no pricing formula,
so whole prices are simulated, and a fitted hedge is the control variate that removes most of their
noise.
"""
