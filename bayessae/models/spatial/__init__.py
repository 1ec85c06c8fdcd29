"""The spatial Fay-Herriot model. Its effects v = ρWv + u have the covariance σ²Γ, with Γ = A⁻¹ and
A = (I − ρW)'(I − ρW).

With P the sampling precisions, which are zero for unsampled areas, everything follows from the
sparse M = A + σ²P: the effects given the sample have the covariance σ²M⁻¹, V⁻¹ = P − σ²PM⁻¹P, and
|V| = |M|/(|A| |P|).

V is not linear in θ = (σ², ρ). So φ is θ followed by two zeros, and a direction (a, b, c, d) in φ
changes V by a V_σ + b V_ρ + c V_σρ + d V_ρρ.
"""

from bayessae.models.spatial.model import SpatialFayHerriot

__all__ = ["SpatialFayHerriot"]
