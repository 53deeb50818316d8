"""The forward-backward engine for any `Model`, and for several assets.

Cohen and Tegnér (2018, section 5) give the backward equation. No formula is at hand here, so whole
prices are simulated, and a fitted hedge takes out most of their noise.
"""
