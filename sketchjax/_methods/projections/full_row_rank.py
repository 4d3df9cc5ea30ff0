"""Sketch-and-project on AX = I, for A of full row rank."""

from sketchjax._methods.projections.kaczmarz import Kaczmarz


class FullRowRank(Kaczmarz):
    """For A of full row rank: X ← X − A*S (S*AA*S)⁺ S*(AX − I), with S of shape m×τ.

    This is `Kaczmarz` with b = I. Its rate depends on κ² where that of `SATAX` depends on κ⁴. It
    starts at A*/‖A‖_F². On a rank-deficient A the equation has no solution: `converge` ends with
    `max_steps` or `rank_deficient`, and `rates` gives `rank_deficient`.

    Attributes:
        sketch: The distribution of S; `Uniform(⌈√m⌉)` by default.
    """
