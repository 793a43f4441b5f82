"""Rank 56 varieties of wheat in a field whose fertility varies, by blocks and by a spatial model.

python examples/field_trial.py
"""

import matplotlib.pyplot as plt
import pandas as pd

import dask_anorm as an

field = an.datasets.wheat()
common = {"mean": "zero", "reml": True}  # with no intercept, each variety's effect is its mean
models = {
    "blocks": {"covariates": "0 + gen + rep", "cov": dict.fromkeys(field.dims, "identity")},
    "spatial": {"covariates": "0 + gen", "cov": dict.fromkeys(field.dims, "ar1")},
}
fits = {name: an.fit(field, **model, **common) for name, model in models.items()}
spatial = fits["spatial"]
print(spatial.uncertainty(field, method="model").table.round(3), end="\n\n")

means = pd.DataFrame({name: fit.effects["estimate"] for name, fit in fits.items()}).dropna()
means = means.rename(lambda effect: effect.removeprefix("gen[").removesuffix("]"))
ranks = means.rank(ascending=False).astype(int)
print("Ranks:", ranks.nsmallest(5, "spatial"), sep="\n")
first, *others = spatial.effects.index
for name, fit in fits.items():
    alike = fit.test([{first: 1, each: -1} for each in others]).iloc[0]
    print(f"Are all varieties alike? By {name}: F = {alike['F']:.2f}, p = {alike['p_value']:.2g}")

figure, (plots, scatter) = plt.subplots(1, 2, figsize=(9, 3.2), width_ratios=[2, 1], layout="tight")
field.plot(ax=plots)
rows, columns = (field["gen"] == "Buckskin").values.nonzero()
plots.plot(field["col"][columns], field["row"][rows], "rx")
plots.set_title("The field. Crosses mark Buckskin")
ranks.plot.scatter("blocks", "spatial", ax=scatter, title="Ranks of the varieties")
scatter.annotate(" Buckskin", ranks.loc["Buckskin"], color="red")
figure.savefig("field-trial.png", dpi=90)
