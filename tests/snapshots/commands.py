"""Command lines on the files in `tests/data/cases`."""

ALL = "--pairwise {0} --omnibus {0} --by-column {0} --effect-size {0} --dispersion {0}"
TRIAL = "trial.csv '. ~ arm * C(week)' --clusters subject"
ON_GROUP = (
    "clean.csv", "dotted-names.csv", "id-column.csv", "index-column.csv", "r-row-names.csv",
    "semicolons-in-cells.csv", "stray-quote.csv", "summary-rows.csv", "r-table-empty-last.txt",
    "r-table-spaces.txt", "qiime-metadata.tsv", "hidden-sheet.xlsx", "merged-cells.xlsx",
    "text-codes.xlsx",
)  # fmt: skip
RESPONSES = ("response.csv", "response-row-numbers.csv", "response-write-table.txt")
TAXA = ("taxa-lineage.tsv", "taxa-all-ranks.tsv", "taxa.shared", "taxa.biom")
DISTANCES = ("taxa-lower.dist", "taxa-square.dist", "taxa-similarity.csv")

COMMANDS = [
    *(f"{name} '. ~ group'" for name in ON_GROUP),
    *(f"meta.csv '~ g' --response {name}" for name in RESPONSES),
    *(f"taxa-meta.csv '~ g' --response {name} --metric braycurtis" for name in TAXA),
    *(f"taxa-meta.csv '~ g' --distances {name} --index 2" for name in DISTANCES),
    *(f"clean.csv '. ~ group' {ALL.format('group')} --format {form}" for form in ("text", "csv")),
    "clean.csv '. ~ group' --pairwise --effect-size --format json",
    "clean.csv '. ~ group' --dispersion --format html",
    "clean.csv '. ~ group' --by-column --omnibus --index 2 --metric cityblock --adjust none",
    "meta.csv '~ g' --distances distances-write-table.txt --omnibus --dispersion",
    "meta-numeric-ids.csv '~ g' --response response-numeric-ids.csv --by-column",
    "two-sheets.xlsx '~ g' --response two-sheets.xlsx",
    f"batch-pairs.csv '. ~ batch + treat' {ALL.format('treat')}",
    "batch-spread.csv '. ~ batch + treat' --dispersion treat --effect-size treat --strata batch",
    f"{TRIAL} --pairwise arm --by week",
    f"{TRIAL} --pairwise week --omnibus arm --effect-size arm --format tsv",
    f"{TRIAL} --pairwise arm:week --adjust bh",
    "age-and-arm.csv 'y ~ age + arm' --clusters subject --pairwise arm --effect-size arm",
    "age-and-arm.csv 'y2 ~ codes' --clusters subject --format json",
    "spread.csv '. ~ g' --index 2 --pairwise",
    "households.csv '. ~ household + visit + arm'",
    "metadata-prefix.csv '. ~ Metadata_drug'",
    "booleans.csv '. ~ g'",
    "dose-none.csv 'y1 ~ dose'",
    "dose-none.csv 'y1 ~ C(dose)' --control none",
    "percentages.csv 'y1 ~ cover'",
    "blank-between-spaces.txt '. ~ g' --missing drop",
    "thirty-sites.csv '. ~ g' --pairwise --stop-after 3",
    "integer-categories.parquet 'y1 ~ g'",
    "formulas.csv 'y ~ x + (1 | site.id)'",
    "formulas.csv 'log(y) ~ treatment'",
    "formulas.csv 'y ~ cube(x)'",
]
DRAWN = [
    "clean.csv '. ~ group'",
    "clean.csv '. ~ group' --pairwise",
    f"batch-pairs.csv '. ~ batch + treat' {ALL.format('treat')}",
]
