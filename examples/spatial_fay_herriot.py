"""A spatial Fay-Herriot model, fitted with frequentist.LinearMixedModel.

The area effects follow a simultaneous autoregression, v = ρWv + u, so their covariance
G = σ²[(I − ρW)'(I − ρW)]⁻¹ is not linear in θ = (σ², ρ). The areas are simulated, on a grid.
"""

import numpy as np

import frequentist

rng = np.random.default_rng(0)
side = 10
places = np.indices((side, side)).reshape(2, -1).T
neighbours = np.abs(places[:, None] - places).sum(axis=2) == 1
W = neighbours / neighbours.sum(axis=1, keepdims=True)
identity = np.eye(len(W))


def G(theta: np.ndarray) -> np.ndarray:
    variance, rho = theta
    filtered = identity - rho * W
    return variance * np.linalg.inv(filtered.T @ filtered)


X = np.column_stack([np.ones(len(W)), rng.normal(size=len(W))])
truth = X @ [10, 2] + np.linalg.solve(identity - 0.8 * W, rng.normal(0, 0.7, len(W)))
sampling_variance = rng.uniform(0.5, 2, len(W))
direct = truth + rng.normal(0, np.sqrt(sampling_variance))

model = frequentist.LinearMixedModel(
    direct, X, identity, G, lambda theta: sampling_variance,
    start=[1, 0.3], bounds=[(0, None), (-0.99, 0.99)],
)  # fmt: skip
fit = model.fit()
# Area i's mean is X[i] @ β + v[i].
table = fit.predict(X, identity).table

print(fit, end="\n\n")
for name, estimate in (("direct", direct), ("spatial EBLUP", table["estimate"])):
    print(f"RMSE of the {name} estimates: {np.sqrt(np.mean((estimate - truth) ** 2)):.2f}")
covered = (table["lower"] <= truth) & (truth <= table["upper"])
print(f"{covered.sum()} of {len(table)} corrected 95% intervals hold the truth")
