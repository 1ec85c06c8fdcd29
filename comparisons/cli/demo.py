"""`bayessae demo`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from comparisons.cli.inputs import option
from comparisons.report.options import Heading

_SEED = 1
# Large districts have larger schools and are sampled more thinly, so the model needs their size.
_FORMULA = "log(enroll) ~ stype + meals + log(district_size)"
_HEADING = Heading(
    title="Mean school enrolment in California's counties",
    source="California Department of Education, 2000",
    unit="pupils",
)


def demo(
    out: Annotated[Path, option("The folder for the results.", "DIR")] = Path("results/demo"),
) -> None:
    """Estimate mean school enrolment in California's counties, and check against the truth."""
    import numpy as np
    import pandas as pd

    import bayessae
    from bayessae.results.display import METHOD_NAMES, Shown, as_text
    from bayessae.results.hints import Hints
    from bayessae.results.plots import plot_estimates, png
    from bayessae.runtime.storage import write_bytes
    from comparisons.cli import outputs
    from comparisons.side_by_side import compare

    sample, census = bayessae.datasets.schools()
    truth = census.groupby("county")["enroll"].mean()
    print(
        f"Mean school enrolment in California's {len(truth)} counties, from a survey of "
        f"{len(sample)} of its {len(census):,} schools.\n"
    )
    model = bayessae.TwoFold(_FORMULA, sample, area="county", cluster="district", weights="weight")
    with outputs.staged(out, []) as folder:
        comparison = compare(model, census, seed=_SEED)
        outputs.write_comparison(comparison, folder, "bayessae demo", None, _HEADING)
        figure = plot_estimates(comparison.table, 0.95, Hints(), truth)
        write_bytes(folder / "estimates.png", png(figure))
        outputs.write_record(folder, "demo", {"out": out, "seed": _SEED}, {})
    outputs.show(comparison)

    rows = []
    for method, table in comparison.table.groupby("method", sort=False):
        actual = table["area"].map(truth)
        error = table["estimate"] - actual
        # A fully sampled county is known, so its interval is a point and proves nothing.
        tested = table["lower"].notna() & (table["n"] < table["N"])
        covers = actual.between(table["lower"], table["upper"]) & tested
        rows.append(
            {
                "method": METHOD_NAMES[str(method)],
                "counties": len(table),
                "RMSE where sampled": np.sqrt((error[table["n"] > 0] ** 2).mean()),
                "RMSE elsewhere": np.sqrt((error[table["n"] == 0] ** 2).mean()),
                "intervals that cover": f"{covers.sum()} of {tested.sum()}",
            }
        )
    notes = [
        "Counties whose schools were all sampled are not counted among the intervals.",
        "One sample says little about coverage. For many, run: bayessae coverage "
        "--scenario schools",
    ]
    print(
        "\n"
        + as_text(
            Shown("Against the true means, which the census knows", [pd.DataFrame(rows)], notes)
        )
    )
    print(f"\nOpen {out / 'report.html'} for the report.")
