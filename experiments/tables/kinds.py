"""What knowing a column's kind is worth, on the real angles in a folder of tables and on meters made from its loads.

Each table is filled twice, with the same gaps: as its kinds are found, and with every column taken as plain numbers.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from experiments.harness import corpus, masked_tables, records, study, workers
from experiments.harness.masked_tables import MaskedTable
from procti_jax.data.gaps import last_and_linear
from procti_jax.filler.prepare.panels import Clock, panel_of
from procti_jax.filler.tables.columns.domains import Domain, decimals_of
from procti_jax.filler.tables.columns.kinds import domains_of


def with_meters(masked: MaskedTable, loads: list[str]) -> MaskedTable:
    """Each of the `loads` becomes its running total. Its natural gaps are bridged for the sum, and stay gaps."""
    truth, values = masked.truth, masked.truth.values.copy()
    for column in np.flatnonzero(np.isin(masked.names, loads)):
        load = np.maximum(last_and_linear(values[:, [column]], truth.lengths)[1][:, 0], 0)
        total = pd.Series(load).groupby(truth.series_of_row).cumsum().round(min(decimals_of(load), 4))
        values[:, column] = total.mask(np.isnan(values[:, column]))
    return masked._replace(truth=replace(truth, values=values))


def _error(masked: MaskedTable, column: int, domain: Domain, filled: np.ndarray) -> float:
    truth, hidden = masked.truth.values[:, column], masked.kinds[:, column] >= 0
    return float(np.abs(domain.beside(filled[:, column], truth) - truth)[hidden].mean())


def measure(flags: study.Flags, name: str) -> pd.DataFrame:
    loads = [entry.partition(":")[2] for entry in flags.loads if entry.partition(":")[0] == name]
    masked = with_meters(MaskedTable.of(flags, name), loads)
    shown = masked.shown
    domains = domains_of(shown, masked.names, {})
    special = {column: domain for column, domain in enumerate(domains) if domain.kind in ("angle", "counter")}
    if not special:
        return pd.DataFrame({"table": [name], "kind": "none"})
    distribution, plain = (masked.fill("quick", given)[0] for given in ({}, dict.fromkeys(masked.names, "continuous")))
    fills = {"procti": distribution.centre, "as plain numbers": plain.centre}
    fills["linear"], (lower, upper) = last_and_linear(shown.values, shown.lengths)[1], distribution.interval(0.9)
    rows = []
    for column, domain in special.items():
        truth = domain.beside(masked.truth.values[:, column], distribution.centre[:, column])
        covered = ((lower[:, column] <= truth) & (truth <= upper[:, column]))[masked.kinds[:, column] >= 0]
        errors = {method: _error(masked, column, domain, filled) for method, filled in fills.items()}
        rows.append(
            {"table": name, "column": masked.names[column], "kind": domain.kind, **errors, "cover": covered.mean()}
        )
    return pd.DataFrame(rows)


def found(flags: study.Flags) -> list[str]:
    """Every column that is not taken as continuous, as the tables are."""
    lines = []
    for name in masked_tables.chosen(flags):
        table = corpus.read(corpus.paths(flags.folder, flags.role)[name])
        domains = domains_of(panel_of(table, (*table.columns,), Clock.of(table)), list(table.columns), {})
        lines += [
            f"{name} {column}: {one.kind}"
            for column, one in zip(table.columns, domains, strict=True)
            if one.kind != "continuous"
        ]
    return lines


def main() -> None:
    parser = masked_tables.parser(__doc__)
    parser.add_argument("--loads", nargs="*", default=[], metavar="TABLE:COLUMN", help="columns to sum into meters")
    flags = parser.parse_args()
    print("Not continuous:", *found(flags), sep="\n  ")
    batches = workers.each(flags, measure, [(name,) for name in masked_tables.chosen(flags)])
    rows = records.record(flags.results, "kinds", (rows for rows in batches if "column" in rows), ["table"])
    rows = rows.drop(columns=["command", "versions"]).sort_values(["kind", "table"])
    print(records.markdown(rows.assign(**{"over plain": rows["procti"] / rows["as plain numbers"]}), 2))


if __name__ == "__main__":
    study.launch(main)
